/* Runs the replay test on QEMU's mps2-an386 board, and measures what the controller takes there.
 * A real board has start-up code of its own, and needs none of this. */
#include <malloc.h>
#include <stdint.h>
#include <stdio.h>
#include <string.h>
#include <unistd.h>

#include "ddmpc.h"

#define REGISTER(address) (*(volatile uint32_t *)(address))
#define COPROCESSOR_ACCESS REGISTER(0xE000ED88)
#define TIMER_CONTROL REGISTER(0x40000000)
#define TIMER_VALUE REGISTER(0x40000004)
#define TIMER_RELOAD REGISTER(0x40000008)
#define INSTRUCTIONS_PER_TICK 40 /* the timer has 25 MHz, and -icount shift=0 makes each 1 ns */
#define STACK_WORDS 8192
#define UNTOUCHED 0xC0FFEE42u

extern char stack_top[], bss_start[], bss_end[], controller_start[], controller_end[];
int main(void);
void initialise_monitor_handles(void);
ddmpc_status __real_ddmpc_step(ddmpc *, const ddmpc_real *, const ddmpc_real *, int,
                               const ddmpc_real *, int, ddmpc_real *);

static unsigned long heap, stack, steps, total_ticks, most_ticks;

/* The linker puts this in the place of ddmpc_step. */
ddmpc_status __wrap_ddmpc_step(ddmpc *c, const ddmpc_real *y, const ddmpc_real *reference,
                               int reference_rows, const ddmpc_real *disturbance,
                               int disturbance_rows, ddmpc_real *u)
{
    volatile uint32_t *top;
    __asm__ volatile("mov %0, sp" : "=r"(top));
    for (int depth = 1; depth <= STACK_WORDS; depth++) top[-depth] = UNTOUCHED;
    const uint32_t before = TIMER_VALUE;
    const ddmpc_status status =
        __real_ddmpc_step(c, y, reference, reference_rows, disturbance, disturbance_rows, u);
    const uint32_t ticks = before - TIMER_VALUE;
    int depth = STACK_WORDS;
    while (top[-depth] == UNTOUCHED) depth--;

    if (4ul * depth > stack) stack = 4ul * depth;
    if (ticks > most_ticks) most_ticks = ticks;
    total_ticks += ticks;
    steps++;
    heap = mallinfo().uordblks;
    return status;
}

static void start(void)
{
    COPROCESSOR_ACCESS |= 0xFu << 20; /* turns the floating-point unit on */
    __asm__ volatile("dsb\n isb");
    memset(bss_start, 0, bss_end - bss_start);
    initialise_monitor_handles();
    TIMER_RELOAD = TIMER_VALUE = UINT32_MAX;
    TIMER_CONTROL = 1;

    const int result = main();
    printf("Flash: %d bytes. RAM: %lu bytes of heap and %lu of stack.\n",
           (int)(controller_end - controller_start), heap, stack);
    printf("Instructions in a step: %lu on average, %lu at most.\n",
           total_ticks / (steps ? steps : 1) * INSTRUCTIONS_PER_TICK,
           most_ticks * INSTRUCTIONS_PER_TICK);
    fflush(stdout);
    _exit(result);
}

static void fault(void) { _exit(2); }

__attribute__((section(".vectors"), used)) static const struct {
    char *stack;
    void (*handlers[3])(void);
} vectors = {stack_top, {start, fault, fault}};
