# make            builds build/libddmpc.a, which includes DAQP, and build/example
# make test       replays a run that was recorded from the Python controller
# make cortex-m4  does that on an emulated Cortex-M4, and prints the flash and RAM it takes

include config.mk

BUILD ?= build
# Sums may be reordered, and so vectorised. NaN and infinity must stay, so never add -ffast-math.
CFLAGS ?= -O3 -fassociative-math -fno-signed-zeros -fno-trapping-math -fno-math-errno
COMPILE = $(CC) -std=c99 $(PRECISION) -Idaqp/include $(CFLAGS)
OBJECTS = $(patsubst %.c,$(BUILD)/%.o,ddmpc.c $(wildcard daqp/src/*.c))

.PHONY: all test cortex-m4 clean

all: $(BUILD)/libddmpc.a $(BUILD)/example

test: $(BUILD)/replay
	$(BUILD)/replay

clean:
	rm -rf build

$(BUILD)/%.o: %.c config.mk $(wildcard daqp/include/*.h)
	@mkdir -p $(@D)
	$(COMPILE) -c $< -o $@

$(BUILD)/ddmpc.o $(BUILD)/example.o $(BUILD)/replay.o $(BUILD)/cortex_m4.o: ddmpc.h ddmpc_config.h
$(BUILD)/ddmpc.o: ddmpc_data.h
$(BUILD)/replay.o: replay_data.h

$(BUILD)/libddmpc.a: $(OBJECTS)
	rm -f $@
	$(AR) rcs $@ $^

$(BUILD)/example $(BUILD)/replay: $(BUILD)/%: $(BUILD)/%.o $(BUILD)/libddmpc.a
	$(COMPILE) $^ $(LDFLAGS) -lm -o $@

# This needs Debian's gcc-arm-none-eabi, libnewlib-arm-none-eabi and qemu-system-arm, or their like.
M4 = -mcpu=cortex-m4 -mthumb -mfloat-abi=hard -mfpu=fpv4-sp-d16
M4_FLAGS = $(M4) -O2 -fno-math-errno -ffp-contract=fast -ffunction-sections -fdata-sections

cortex-m4:
	$(MAKE) BUILD=build/m4 CC=arm-none-eabi-gcc AR=arm-none-eabi-ar CFLAGS="$(M4_FLAGS)" \
		build/m4/replay.elf
	qemu-system-arm -machine mps2-an386 -display none -serial none -monitor none \
		-semihosting -icount shift=0 -kernel build/m4/replay.elf

$(BUILD)/replay.elf: $(BUILD)/replay.o $(BUILD)/cortex_m4.o $(BUILD)/libddmpc.a cortex_m4.ld
	$(COMPILE) $(filter-out %.ld,$^) -T cortex_m4.ld --specs=rdimon.specs -nostartfiles \
		-Wl,--gc-sections,--wrap=ddmpc_step -lm -o $@
