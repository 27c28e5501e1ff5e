/* The port for this computer: a shared library whose serial line is a pair of buffers. */
#include "kkt_port.h"
#include "kkt_problem.h"

#ifdef _WIN32
#define EXPORT __declspec(dllexport)
#else
#define EXPORT __attribute__((visibility("default")))
#endif

static const uint8_t *input;
static size_t input_left;
static uint8_t *output;
static size_t output_left;

void kkt_port_init(kkt_port_info *info) {
    const kkt_port_info host = {"host", 0, KKT_CLOCK_RATED, KKT_TIMER_NONE, 0, 0, NULL, NULL, NULL};
    *info = host;
}

int kkt_port_read(void) {
    if (input_left == 0) {
        return -1;
    }
    --input_left;
    return *input++;
}

void kkt_port_write(const uint8_t *bytes, size_t count) {
    for (; count > 0 && output_left > 0; --count, --output_left) {
        *output++ = *bytes++;
    }
}

uint32_t kkt_port_timer(void) {
    return 0;
}

void kkt_port_reset(void) {
}

/* Both return the number of bytes that the firmware sent. */
EXPORT size_t kkt_host_start(uint8_t *sent, size_t capacity) {
    output = sent;
    output_left = capacity;
    kkt_hil_start();
    return capacity - output_left;
}

EXPORT size_t kkt_host_exchange(const uint8_t *received, size_t count, uint8_t *sent, size_t capacity) {
    input = received;
    input_left = count;
    output = sent;
    output_left = capacity;
    kkt_hil_poll();
    return capacity - output_left;
}

EXPORT void *kkt_host_history(size_t *size) {
    return kkt_hil_history(size);
}

/* Solve many points with no frames around them. It keeps no state, so threads may share it. */
EXPORT void kkt_host_batch(size_t count, const float *params, float *vars, float *costs, uint8_t *statuses) {
    for (size_t row = 0; row < count; ++row) {
        statuses[row] = (uint8_t)KKT_PROBLEM_ENTRY(params + row * KKT_PROBLEM_PARAMETERS,
                                                   vars + row * KKT_PROBLEM_VARIABLES, costs + row);
    }
}
