/* Lets the generator run a draft of the solver on this computer, and see the work that it takes. The draft's
 * tuned tables are not constant. */
#include <stddef.h>

#ifdef _WIN32
#define KKT_EXPORT __declspec(dllexport)
#else
#define KKT_EXPORT __attribute__((visibility("default")))
#endif

static double spent;
#define KKT_PREPAY(work, price) (spent += (price), ((work) -= (price)) >= 0)

#include "kkt_draft.h"

KKT_EXPORT void kkt_pilot(size_t count, const float *params, float *memory, int *status, float *cost, double *work) {
    for (size_t i = 0; i < count; ++i) {
        float vars[KKT_VARIABLES];
        spent = 0.0;
        status[i] = kkt_answer(params + i * KKT_PARAMETERS, vars, cost + i, memory + i * (KKT_SHIFTS_AT + KKT_SLOTS));
        work[i] = spent;
    }
}
