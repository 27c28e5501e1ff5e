#include "kkt_meter.h"

#define PAINT 0xC5A3C5A3u

/* The solver is called this far down the stack, below anything that the protocol and the port
 * write, so that every mark in the paint is the solver's. */
#define HEADROOM_WORDS 64

/* The first rounds fill the caches and the branch predictor. */
#define CALIBRATION_ROUNDS 4

typedef kkt_problem_verdict (*solver)(const float *params, float *vars, float *cost);
typedef kkt_problem_verdict (*warm_solver)(const float *params, float *vars, float *cost,
                                           kkt_problem_memory *memory);

static const kkt_port_info *port;
static uint32_t overhead[2]; /* of a cold call and of a warm one */
static uint32_t *caller_stack;

/* Volatile, so that the solver and the empty function are timed by the very same instructions. */
static volatile solver callee;
static volatile warm_solver warm_callee;

static kkt_problem_verdict nothing(const float *params, float *vars, float *cost) {
    (void)params;
    (void)vars;
    (void)cost;
    return (kkt_problem_verdict)0;
}

static kkt_problem_verdict warm_nothing(const float *params, float *vars, float *cost,
                                        kkt_problem_memory *memory) {
    (void)memory;
    return nothing(params, vars, cost);
}

static inline __attribute__((always_inline)) uint32_t *stack_pointer(void) {
    uint32_t *pointer = NULL;
#ifdef __thumb__
    __asm__ volatile("mov %0, sp" : "=r"(pointer));
#endif
    return pointer;
}

static __attribute__((noinline)) uint8_t timed_call(const float *params, float *vars, float *cost,
                                                    kkt_problem_memory *memory, uint32_t *ticks) {
    volatile uint32_t headroom[HEADROOM_WORDS];
    __asm__ volatile("" : : "r"(headroom) : "memory");
    if (port->rewind_timer != NULL) {
        port->rewind_timer();
    }
    caller_stack = stack_pointer();
    const uint32_t before = kkt_port_timer();
    const kkt_problem_verdict verdict =
        memory != NULL ? warm_callee(params, vars, cost, memory) : callee(params, vars, cost);
    *ticks = (kkt_port_timer() - before) & port->timer_mask;
    return (uint8_t)verdict;
}

void kkt_meter_start(const kkt_port_info *info, kkt_problem_memory *memory) {
    port = info;
    callee = nothing;
    warm_callee = warm_nothing;
    for (int warm = 0; warm < 2; ++warm) {
        overhead[warm] = UINT32_MAX;
        for (int round = 0; round < CALIBRATION_ROUNDS; ++round) {
            uint32_t ticks;
            timed_call(NULL, NULL, NULL, warm ? memory : NULL, &ticks);
            overhead[warm] = ticks < overhead[warm] ? ticks : overhead[warm];
        }
    }
    callee = KKT_PROBLEM_ENTRY;
    warm_callee = KKT_PROBLEM_WARM_ENTRY;
    caller_stack = NULL;

    if (port->stack_limit != NULL) {
        const uintptr_t end = (uintptr_t)stack_pointer();
        for (volatile uint32_t *word = port->stack_limit; (uintptr_t)word < end; ++word) {
            *word = PAINT;
        }
    }
}

uint8_t kkt_meter_run(const float *params, float *vars, float *cost, kkt_problem_memory *memory,
                      uint32_t *ticks) {
    const int warm = warm_callee != NULL && memory != NULL;
    const uint8_t status = timed_call(params, vars, cost, warm ? memory : NULL, ticks);
    *ticks = *ticks > overhead[warm] ? *ticks - overhead[warm] : 0;
    return status;
}

kkt_meter_stack kkt_meter_high_water(void) {
    kkt_meter_stack stack = {0, 0};
    if (port->stack_limit != NULL && (uintptr_t)caller_stack > (uintptr_t)port->stack_limit) {
        const volatile uint32_t *word = port->stack_limit;
        while (word < caller_stack && *word == PAINT) {
            ++word;
        }
        stack.used = (uint32_t)((uintptr_t)caller_stack - (uintptr_t)word);
        stack.room = (uint32_t)((uintptr_t)caller_stack - (uintptr_t)port->stack_limit);
    }
    return stack;
}
