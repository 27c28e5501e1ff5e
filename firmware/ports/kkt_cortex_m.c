/* What every Cortex-M has in common: vectors, start-up, FPU, caches, the timer and the fault handler. */
#include "kkt_cortex_m.h"

#define SYST_CSR KKT_REG(0xE000E010)
#define SYST_RVR KKT_REG(0xE000E014)
#define SYST_CVR KKT_REG(0xE000E018)
#define SCB_VTOR KKT_REG(0xE000ED08)
#define SCB_AIRCR KKT_REG(0xE000ED0C)
#define SCB_CCR KKT_REG(0xE000ED14)
#define SCB_CFSR KKT_REG(0xE000ED28)
#define SCB_HFSR KKT_REG(0xE000ED2C)
#define SCB_MMFAR KKT_REG(0xE000ED34)
#define SCB_BFAR KKT_REG(0xE000ED38)
#define SCB_CCSIDR KKT_REG(0xE000ED80)
#define SCB_CSSELR KKT_REG(0xE000ED84)
#define SCB_CPACR KKT_REG(0xE000ED88)
#define SCB_ICIALLU KKT_REG(0xE000EF50)
#define SCB_DCISW KKT_REG(0xE000EF60)
#define FPU_FPCCR KKT_REG(0xE000EF34)
#define DCB_DEMCR KKT_REG(0xE000EDFC)
#define DWT_CTRL KKT_REG(0xE0001000)
#define DWT_CYCCNT KKT_REG(0xE0001004)
#define DWT_LAR KKT_REG(0xE0001FB0)

#define SYST_CSR_ENABLE KKT_BIT(0)
#define SYST_CSR_INTERRUPT KKT_BIT(1)
#define SYST_CSR_CORE_CLOCK KKT_BIT(2)
#define SYST_MASK UINT32_C(0xFFFFFF)
#define AIRCR_SYSRESETREQ (UINT32_C(0x05FA0000) | KKT_BIT(2))
#define CCR_DC KKT_BIT(16)
#define CCR_IC KKT_BIT(17)
#define CFSR_MMARVALID KKT_BIT(7)
#define CFSR_BFARVALID KKT_BIT(15)
#define CPACR_FPU (UINT32_C(0xF) << 20)
#define FPCCR_LSPACT KKT_BIT(0)
#define DEMCR_TRCENA KKT_BIT(24)
#define DWT_CTRL_CYCCNTENA KKT_BIT(0)
#define DWT_LAR_KEY UINT32_C(0xC5ACCE55)

/* The M0, M0+ and M23 have no cycle counter and no fault status registers. */
#define MAINLINE (__ARM_ARCH_ISA_THUMB >= 2)

#define WAIT_POLLS 20000 /* of about 40 cycles each */

/* From the linker script. */
extern uint32_t kkt_data_load[], kkt_data_start[], kkt_data_end[], kkt_bss_start[], kkt_bss_end[];
extern uint32_t kkt_stack_limit[], kkt_stack_top[];

void kkt_reset(void);
void kkt_fault_entry(void);
void kkt_fault_report(uint32_t pc, uint32_t lr);

/* SysTick has 24 bits, and its exception counts the rest. */
static volatile uint32_t systick_wraps;
static bool uses_systick;

static void count_wrap(void) { systick_wraps++; }

/* No peripheral's interrupt is ever enabled, so the table ends with the core's own exceptions. */
__attribute__((section(".vectors"), used)) const struct {
    uint32_t *stack;
    void (*handlers[15])(void);
} kkt_vectors = {
    kkt_stack_top,
    {kkt_reset, kkt_fault_entry, kkt_fault_entry, kkt_fault_entry, kkt_fault_entry, kkt_fault_entry,
     kkt_fault_entry, 0, 0, 0, kkt_fault_entry, kkt_fault_entry, 0, kkt_fault_entry, count_wrap},
};

static void barrier(void) { __asm__ volatile("dsb\n isb" ::: "memory"); }

bool kkt_wait(volatile uint32_t *reg, uint32_t mask, uint32_t value)
{
    for (uint32_t polls = 0; polls < WAIT_POLLS; polls++) {
        if ((*reg & mask) == value) return true;
        __asm__ volatile(".rept 32\n mov r8, r8\n .endr"); /* unlike nop, these must take time */
    }
    return false;
}

void kkt_modify(volatile uint32_t *reg, uint32_t mask, uint32_t value)
{
    *reg = (*reg & ~mask) | value;
    (void)*reg;
}

#ifdef KKT_CORTEX_M7
static void start_caches(void)
{
    SCB_CSSELR = 0;
    barrier();
    if (!(SCB_CCR & CCR_DC)) { /* invalidating a cache that a boot loader left on would lose data */
        const uint32_t geometry = SCB_CCSIDR;
        for (uint32_t set = 0; set <= (geometry >> 13 & 0x7FFF); set++)
            for (uint32_t way = 0; way <= (geometry >> 3 & 0x3FF); way++) SCB_DCISW = way << 30 | set << 5;
    }
    SCB_ICIALLU = 0;
    barrier();
    SCB_CCR |= CCR_IC | CCR_DC;
    barrier();
}
#endif

/* So only a solve of over 2^24 cycles is ever interrupted. */
static void rewind_systick(void) { SYST_CVR = 0; }

static void start_timer(kkt_port_info *info)
{
    info->timer_mask = UINT32_MAX;
    info->timer_hz = info->clock_hz;
#if MAINLINE
    DCB_DEMCR |= DEMCR_TRCENA;
#ifdef KKT_CORTEX_M7
    DWT_LAR = DWT_LAR_KEY;
#endif
    DWT_CTRL |= DWT_CTRL_CYCCNTENA;
    barrier();
    const uint32_t before = DWT_CYCCNT;
    barrier();
    if (DWT_CYCCNT != before) {
        info->timer_kind = KKT_TIMER_DWT;
        return;
    }
#endif
    SYST_RVR = SYST_MASK;
    SYST_CVR = 0;
    SYST_CSR = SYST_CSR_CORE_CLOCK | SYST_CSR_INTERRUPT | SYST_CSR_ENABLE;
    uses_systick = true;
    info->timer_kind = KKT_TIMER_SYSTICK;
    info->rewind_timer = rewind_systick;
}

void kkt_port_init(kkt_port_info *info)
{
    info->board = KKT_BOARD_NAME;
    info->stack_limit = kkt_stack_limit;
    info->stack_top = kkt_stack_top;
    kkt_chip_init(info);
#ifdef KKT_CORTEX_M7
    start_caches();
#endif
    start_timer(info);
}

uint32_t kkt_port_timer(void)
{
    if (!uses_systick) return DWT_CYCCNT;
    uint32_t wraps, left;
    do {
        wraps = systick_wraps;
        left = SYST_CVR;
    } while (wraps != systick_wraps);
    return wraps << 24 | (-left & SYST_MASK); /* it counts down, and the exception comes at 0 */
}

void kkt_port_reset(void)
{
    barrier();
    SCB_AIRCR = AIRCR_SYSRESETREQ;
    barrier();
    for (;;) {
    }
}

/* Apart from kkt_reset(), whose prologue must not touch the FPU. */
__attribute__((noinline)) static void run(void)
{
    const uint32_t *from = kkt_data_load;
    for (volatile uint32_t *to = kkt_data_start; to < kkt_data_end; to++) *to = *from++;
    for (volatile uint32_t *to = kkt_bss_start; to < kkt_bss_end; to++) *to = 0;
    barrier(); /* the data may hold the solver's code */
    kkt_hil_start();
    for (;;) kkt_hil_poll();
}

void kkt_reset(void)
{
#if MAINLINE
    SCB_VTOR = (uint32_t)&kkt_vectors;
#endif
#ifdef __ARM_FP
    SCB_CPACR |= CPACR_FPU;
#endif
    barrier();
    run();
}

/* Take the PC and the LR from the exception frame, unless the stack has left the RAM,
 * and go on with an empty stack. */
__attribute__((naked)) void kkt_fault_entry(void)
{
    __asm__(".syntax unified\n"
            "   movs r0, #0\n"
            "   movs r1, #0\n"
            "   mov  r2, sp\n"
            "   ldr  r3, =kkt_data_start\n"
            "   cmp  r2, r3\n"
            "   blo  1f\n"
            "   ldr  r3, =kkt_stack_top - 32\n"
            "   cmp  r2, r3\n"
            "   bhi  1f\n"
            "   ldr  r0, [r2, #24]\n"
            "   ldr  r1, [r2, #20]\n"
            "1: ldr  r3, =kkt_stack_top\n"
            "   mov  sp, r3\n"
            "   bl   kkt_fault_report\n"
            "   .ltorg\n");
}

__attribute__((used)) void kkt_fault_report(uint32_t pc, uint32_t lr)
{
    kkt_fault fault = {pc, lr, 0, 0, 0};
#ifdef __ARM_FP
    FPU_FPCCR &= ~FPCCR_LSPACT; /* a lazy save of the FPU's registers would land in the new stack */
#endif
#if MAINLINE
    fault.cfsr = SCB_CFSR;
    fault.hfsr = SCB_HFSR;
    if (fault.cfsr & CFSR_BFARVALID) fault.address = SCB_BFAR;
    else if (fault.cfsr & CFSR_MMARVALID) fault.address = SCB_MMFAR;
#endif
    kkt_hil_fault(&fault);
    kkt_port_reset();
}
