/* The board's side of the HIL protocol: one reply to each intact request, and silence otherwise.
 *
 * The computer may repeat any request. A repeated point gets the kept answer and is not solved again, so a
 * warm start advances once for each step however often its frames are damaged. */
#include "kkt_frame.h"
#include "kkt_meter.h"
#include "kkt_port.h"
#include "kkt_problem.h"

#define PROTOCOL_VERSION 2u

enum {
    REQUEST_HELLO = 0x01,
    REQUEST_POINT = 0x02,
    REQUEST_STACK = 0x03,
    REQUEST_WARM = 0x04,
    REPLY = 0x80, /* added to the request's kind */
    REPLY_STARTED = 0xF0,
    REPLY_REFUSED = 0xF1,
    REPLY_FAULT = 0xF2
};

enum { REFUSED_VERSION = 1, REFUSED_KIND = 2, REFUSED_LENGTH = 3, REFUSED_FINGERPRINT = 4 };

enum { CORE_SILICON = 0, CORE_MODEL = 1, CORE_UNTIMED = 2 };

#define CPUID 0xE000ED00u
#define CPUID_MAINLINE 0x000F0000u /* the architecture field of an M3, M4, M7 or M33 */
#define ROM_TABLE 0xE00FF000u

#define HEADER_BYTES 6u /* version, kind, sequence number */
#define FINGERPRINT_BYTES 8u
#define BOARD_NAME_BYTES 64u
#define HELLO_BYTES (FINGERPRINT_BYTES + KKT_IDENTITY_BYTES + 27u + BOARD_NAME_BYTES)
#define POINT_BYTES (FINGERPRINT_BYTES + 4u * KKT_PROBLEM_PARAMETERS)
#define WARM_BYTES (POINT_BYTES + 1u)
#define ANSWER_BYTES (9u + 4u * KKT_PROBLEM_VARIABLES)

/* Room to spare, so that a request for another problem or version is refused and not just dropped. */
#define LONGEST_REQUEST (HEADER_BYTES + POINT_BYTES + 64u)
#define LONGEST_REPLY (HEADER_BYTES + (ANSWER_BYTES > HELLO_BYTES ? ANSWER_BYTES : HELLO_BYTES))

typedef union {
    float value;
    uint32_t bits;
} float_bits;

extern const uint8_t kkt_identity[KKT_IDENTITY_BYTES];
static const uint8_t fingerprint[FINGERPRINT_BYTES] = KKT_PROBLEM_FINGERPRINT;

/* All that one request leaves to the next. */
static struct {
    kkt_problem_memory memory;
    uint32_t sequence; /* this, the kind and the parameters tell a repeat from a new request */
    uint8_t kind;
    uint8_t status;
    uint32_t ticks;
    float cost;
    float params[KKT_PROBLEM_PARAMETERS + 1]; /* C has no empty arrays */
    float vars[KKT_PROBLEM_VARIABLES];
} history;

static kkt_port_info port;
static kkt_frame_parser parser;
static uint32_t sequence; /* of the request in hand */
static uint8_t request[LONGEST_REQUEST + KKT_FRAME_CRC_BYTES];
static uint8_t reply[LONGEST_REPLY + KKT_FRAME_CRC_BYTES];
static uint8_t wire[KKT_FRAME_WIRE_BYTES(LONGEST_REPLY)];

static uint8_t *begin_reply(uint8_t kind) {
    reply[0] = PROTOCOL_VERSION;
    reply[1] = kind;
    return kkt_put_word(reply + 2, sequence);
}

static void send_reply(const uint8_t *end) {
    kkt_port_write(wire, kkt_frame_encode(reply, (size_t)(end - reply), wire));
}

static uint8_t *put_float(uint8_t *at, float value) {
    const float_bits word = {value};
    return kkt_put_word(at, word.bits);
}

static uint8_t *put_bytes(uint8_t *at, const uint8_t *bytes, size_t count) {
    for (size_t i = 0; i < count; ++i) {
        *at++ = bytes[i];
    }
    return at;
}

static uint8_t *put_fingerprint(uint8_t *at) {
    return put_bytes(at, fingerprint, FINGERPRINT_BYTES);
}

static bool is_our_fingerprint(const uint8_t *at) {
    return kkt_get_word(at) == kkt_get_word(fingerprint) &&
           kkt_get_word(at + 4) == kkt_get_word(fingerprint + 4);
}

static uint32_t core_register(uintptr_t address) {
#if defined(__ARM_ARCH_PROFILE) && __ARM_ARCH_PROFILE == 'M'
    return *(const volatile uint32_t *)address;
#else
    (void)address;
    return 0;
#endif
}

/* What the timer's ticks are worth. The built-in emulator has no CPUID. QEMU has one, but none of the
 * debug hardware: no cycle counter, and no ROM table to list it. Software on an M0 may not read that table. */
static uint8_t core_kind(void) {
    const uint32_t cpuid = core_register(CPUID);
    if (cpuid == 0) {
        return CORE_MODEL;
    }
    const bool mainline = (cpuid & CPUID_MAINLINE) == CPUID_MAINLINE;
    if (mainline && port.timer_kind != KKT_TIMER_DWT && core_register(ROM_TABLE) == 0) {
        return CORE_UNTIMED;
    }
    return CORE_SILICON;
}

static void send_hello(uint8_t kind) {
    uint8_t *at = put_fingerprint(begin_reply(kind));
    at = put_bytes(at, kkt_identity, KKT_IDENTITY_BYTES);
    at = kkt_put_word(at, KKT_PROBLEM_PARAMETERS);
    at = kkt_put_word(at, KKT_PROBLEM_VARIABLES);
    at = kkt_put_word(at, core_register(CPUID));
    at = kkt_put_word(at, port.clock_hz);
    at = kkt_put_word(at, port.timer_hz);
    at = kkt_put_word(at, port.timer_mask);
    *at++ = (uint8_t)port.clock_source;
    *at++ = (uint8_t)port.timer_kind;
    *at++ = core_kind();
    for (size_t i = 0; i < BOARD_NAME_BYTES && port.board[i] != '\0'; ++i) {
        *at++ = (uint8_t)port.board[i];
    }
    send_reply(at);
}

static void send_refusal(uint8_t reason) {
    uint8_t *at = begin_reply(REPLY_REFUSED);
    *at++ = reason;
    send_reply(put_fingerprint(at));
}

/* Volatile, or the compiler would call memset, which would then count as the solver's. */
static void clear(void *object, size_t size) {
    for (volatile uint8_t *byte = object; size > 0; --size) {
        *byte++ = 0;
    }
}

/* Keep the request, and return whether it differs from the one before. */
static bool take_point(uint8_t kind, const uint8_t *point) {
    bool differs = kind != history.kind || sequence != history.sequence;
    history.kind = kind;
    history.sequence = sequence;
    for (int i = 0; i < KKT_PROBLEM_PARAMETERS; ++i) {
        float_bits word = {history.params[i]};
        const uint32_t bits = kkt_get_word(point + 4 * i);
        differs |= word.bits != bits;
        word.bits = bits;
        history.params[i] = word.value;
    }
    return differs;
}

static void send_answer(uint8_t kind, const uint8_t *point) {
    if (take_point(kind, point)) {
        kkt_problem_memory *memory = kind == REQUEST_WARM ? &history.memory : NULL;
        if (memory != NULL && point[4 * KKT_PROBLEM_PARAMETERS] != 0) {
            clear(memory, sizeof *memory);
        }
        history.status = kkt_meter_run(history.params, history.vars, &history.cost, memory, &history.ticks);
    }
    uint8_t *at = begin_reply(REPLY | kind);
    *at++ = history.status;
    at = put_float(kkt_put_word(at, history.ticks), history.cost);
    for (int i = 0; i < KKT_PROBLEM_VARIABLES; ++i) {
        at = put_float(at, history.vars[i]);
    }
    send_reply(at);
}

static void send_stack(void) {
    const kkt_meter_stack stack = kkt_meter_high_water();
    send_reply(kkt_put_word(kkt_put_word(begin_reply(REPLY | REQUEST_STACK), stack.used), stack.room));
}

static void send_fault(const kkt_fault *fault) {
    uint8_t *at = begin_reply(REPLY_FAULT);
    at = kkt_put_word(at, fault->pc);
    at = kkt_put_word(at, fault->lr);
    at = kkt_put_word(at, fault->cfsr);
    at = kkt_put_word(at, fault->hfsr);
    send_reply(kkt_put_word(at, fault->address));
}

/* Read until a request is whole, and return its length; or 0 once no byte is waiting.
 * Replies are ignored: on a line that echoes, answering them would never end. */
static size_t receive(void) {
    for (int byte; (byte = kkt_port_read()) >= 0;) {
        const size_t length = kkt_frame_feed(&parser, (uint8_t)byte);
        if (length >= HEADER_BYTES && request[1] < REPLY) {
            sequence = kkt_get_word(request + 2);
            return length;
        }
    }
    return 0;
}

static void serve(const uint8_t *payload, size_t length) {
    if (request[0] != PROTOCOL_VERSION) {
        send_refusal(REFUSED_VERSION);
    } else if (request[1] == REQUEST_HELLO) {
        clear(&history, sizeof history);
        send_hello(REPLY | REQUEST_HELLO);
    } else if (request[1] == REQUEST_STACK) {
        send_stack();
    } else if (request[1] != REQUEST_POINT && request[1] != REQUEST_WARM) {
        send_refusal(REFUSED_KIND);
    } else if (length >= FINGERPRINT_BYTES && !is_our_fingerprint(payload)) {
        send_refusal(REFUSED_FINGERPRINT);
    } else if (length != (request[1] == REQUEST_WARM ? WARM_BYTES : POINT_BYTES)) {
        send_refusal(REFUSED_LENGTH);
    } else {
        send_answer(request[1], payload + FINGERPRINT_BYTES);
    }
}

void kkt_hil_start(void) {
    kkt_port_init(&port);
    kkt_meter_start(&port, &history.memory);
    kkt_frame_init(&parser, request, sizeof request);
    clear(&history, sizeof history);
    sequence = 0;
    send_hello(REPLY_STARTED);
}

void kkt_hil_poll(void) {
    for (size_t length; (length = receive()) != 0;) {
        serve(request + HEADER_BYTES, length - HEADER_BYTES);
    }
}

void *kkt_hil_history(size_t *size) {
    *size = sizeof history;
    return &history;
}

/* The report may be damaged on its way, so every request gets it again. A hello opens a new
 * session, and restarts the chip. */
void kkt_hil_fault(const kkt_fault *fault) {
    kkt_frame_init(&parser, request, sizeof request);
    do {
        send_fault(fault);
        while (receive() == 0) {
        }
    } while (request[1] != REQUEST_HELLO);
}
