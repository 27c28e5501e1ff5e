/* What the HIL firmware needs of a board, and what a port calls in return.
 *
 * A port owns main(): it calls kkt_hil_start() once and then kkt_hil_poll() for ever.
 * No interrupt is used but that of a SysTick timer, and every wait for hardware is bounded. */
#ifndef KKT_PORT_H
#define KKT_PORT_H

#include <stddef.h>
#include <stdint.h>

#ifdef __cplusplus
extern "C" {
#endif

/* The values of both enumerations go over the wire in the handshake. */
typedef enum {
    KKT_CLOCK_RATED = 0,        /* the board's intended source and speed */
    KKT_CLOCK_INTERNAL_PLL = 1, /* no external clock came up: full speed from the internal oscillator */
    KKT_CLOCK_INTERNAL = 2      /* the PLL or the regulator did not come up: the bare internal oscillator */
} kkt_clock_source;

typedef enum {
    KKT_TIMER_NONE = 0,
    KKT_TIMER_DWT = 1,     /* core cycles, 32 bits */
    KKT_TIMER_SYSTICK = 2, /* core cycles, where the DWT counter is absent or does not run */
    KKT_TIMER_MICROS = 3   /* microseconds, 32 bits, from a framework */
} kkt_timer_kind;

typedef struct {
    const char *board;
    uint32_t clock_hz;
    kkt_clock_source clock_source;
    kkt_timer_kind timer_kind;
    uint32_t timer_hz;
    uint32_t timer_mask; /* the ticks between two readings are (later - earlier) & timer_mask */
    /* The stack grows down from stack_top and may reach stack_limit. Both are NULL where the port
     * does not know them; otherwise every word from stack_limit to the stack pointer is free to paint. */
    uint32_t *stack_limit;
    uint32_t *stack_top;
    void (*rewind_timer)(void); /* called before each timed solve, unless it is NULL */
} kkt_port_info;

/* Start the clocks, the serial port and the timer, and fill in every field of info. */
void kkt_port_init(kkt_port_info *info);

/* The next received byte, or -1 at once if there is none. A chip may hold only one byte, so
 * bytes that arrive during a solve or a write can be lost. */
int kkt_port_read(void);

/* Send the bytes. One that the hardware does not take within a bounded wait is dropped. */
void kkt_port_write(const uint8_t *bytes, size_t count);

/* A counter that runs upwards and wraps at timer_mask. */
uint32_t kkt_port_timer(void);

/* Restart the chip. Returns only where the port cannot. */
void kkt_port_reset(void);

/* The core's state at a fault. A register that the core lacks, or that is not valid, reads 0. */
typedef struct {
    uint32_t pc;      /* the instruction that faulted, from the exception frame */
    uint32_t lr;
    uint32_t cfsr;    /* configurable fault status */
    uint32_t hfsr;    /* HardFault status */
    uint32_t address; /* the data address, from BFAR or MMFAR */
} kkt_fault;

/* The HIL firmware defines the rest. */
void kkt_hil_start(void); /* calls kkt_port_init() */
void kkt_hil_poll(void);  /* handles the bytes that have arrived, and returns */

/* What one request leaves to the next, for a port that plays several boards. */
void *kkt_hil_history(size_t *size);

/* Called in the fault handler, on a fresh stack. Reading, writing and kkt_port_reset() still work.
 * If it returns, the port restarts the chip. */
void kkt_hil_fault(const kkt_fault *fault);

#ifdef __cplusplus
}
#endif

#endif
