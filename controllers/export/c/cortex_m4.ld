/* The memory of QEMU's mps2-an386 board. The emulator loads .data where it runs. */
MEMORY {
    FLASH (rx) : ORIGIN = 0x00000000, LENGTH = 4M
    RAM (rw) : ORIGIN = 0x20000000, LENGTH = 4M
}

SECTIONS {
    .text : {
        KEEP(*(.vectors))
        /* The controller's flash: the step, its arrays, DAQP, and the arithmetic that they call. */
        controller_start = .;
        *libddmpc.a:*(.text* .rodata*)
        *libm.a:*(.text* .rodata*)
        *libgcc.a:*(.text* .rodata*)
        controller_end = .;
        *(.text* .rodata*)
    } > FLASH
    .ARM.exidx : { *(.ARM.exidx*) } > FLASH
    .data : { *(.data*) } > RAM
    .bss : {
        bss_start = .;
        *(.bss* COMMON)
        bss_end = .;
    } > RAM
    end = ALIGN(8); /* the heap starts here */
    stack_top = ORIGIN(RAM) + LENGTH(RAM);
}
