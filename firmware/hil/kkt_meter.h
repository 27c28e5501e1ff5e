/* Runs the solver, and measures the time and the stack that it alone takes. */
#ifndef KKT_METER_H
#define KKT_METER_H

#include "kkt_port.h"
#include "kkt_problem.h"

typedef struct {
    uint32_t used; /* the most bytes that any solve has written below its caller */
    uint32_t room; /* the bytes that a solve may use; 0 where the port does not know its stack */
} kkt_meter_stack;

/* Time an empty call and paint the free stack. The info must outlive all later calls. The memory is
 * only passed to the empty call. */
void kkt_meter_start(const kkt_port_info *info, kkt_problem_memory *memory);

/* Solve, from a warm start unless memory is NULL, and return the status. The ticks are those beyond a call
 * of an empty function. */
uint8_t kkt_meter_run(const float *params, float *vars, float *cost, kkt_problem_memory *memory,
                      uint32_t *ticks);

kkt_meter_stack kkt_meter_high_water(void);

#endif
