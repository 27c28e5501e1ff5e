/* A libFuzzer target for the frame parser and the request handler behind it. */
#include <assert.h>
#include <stdlib.h>
#include <string.h>

#include "kkt_frame.h"
#include "kkt_problem.h"

size_t kkt_host_start(uint8_t *sent, size_t capacity);
size_t kkt_host_exchange(const uint8_t *received, size_t count, uint8_t *sent, size_t capacity);

static uint8_t sent[1 << 16];

/* Buffers are on the heap, at their exact sizes, so that the sanitizer sees one byte too many. */
static uint8_t *frame_of(const uint8_t *data, size_t size, size_t *length) {
    uint8_t *message = malloc(size + KKT_FRAME_CRC_BYTES), *wire = malloc(KKT_FRAME_WIRE_BYTES(size));
    memcpy(message, data, size);
    *length = kkt_frame_encode(message, size, wire);
    assert(wire[0] == 0 && memchr(wire + 1, 0, *length - 1) == wire + *length - 1);
    free(message);
    return wire;
}

/* After any junk, a frame comes through whole if it fits, and not at all if it does not. */
static void check_parser(const uint8_t *data, size_t size, size_t capacity) {
    size_t length, found = 0;
    uint8_t *buffer = malloc(capacity), *wire = frame_of(data, size, &length);
    kkt_frame_parser parser;
    kkt_frame_init(&parser, buffer, capacity);
    for (size_t i = 0; i < size; ++i) {
        assert(kkt_frame_feed(&parser, data[i]) <= capacity);
    }
    for (size_t i = 0; i < length; ++i) {
        found = kkt_frame_feed(&parser, wire[i]);
    }
    assert(found == (size + KKT_FRAME_CRC_BYTES <= capacity ? size : 0));
    assert(memcmp(buffer, data, found) == 0);
    free(buffer);
    free(wire);
}

/* An intact request gets at most one reply, which carries its sequence number. Returns whether it did. */
static bool check_request(const uint8_t *request, size_t size) {
    size_t length, found = 0;
    uint8_t reply[256], *wire = frame_of(request, size, &length);
    const size_t count = kkt_host_exchange(wire, length, sent, sizeof sent);
    free(wire);
    kkt_frame_parser parser;
    kkt_frame_init(&parser, reply, sizeof reply);
    for (size_t i = 0; i < count; ++i) {
        assert(found == 0);
        found = kkt_frame_feed(&parser, sent[i]);
    }
    assert(count == 0 || (found >= 6 && reply[1] >= 0x80 && memcmp(reply + 2, request + 2, 4) == 0));
    return count > 0;
}

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size) {
    static const uint8_t fingerprint[] = KKT_PROBLEM_FINGERPRINT, zero = 0;
    if (size == 0) {
        return 0;
    }
    check_parser(data, size, size + KKT_FRAME_CRC_BYTES);
    check_parser(data, size, 1u + data[0] % (size + KKT_FRAME_CRC_BYTES));

    kkt_host_start(sent, sizeof sent);
    kkt_host_exchange(data, size, sent, sizeof sent);
    kkt_host_exchange(&zero, 1, sent, sizeof sent);
    check_request(data, size);

    /* No mutation finds a checksum or a fingerprint, so the data also goes in as a point, cold or warm. */
    uint8_t point[14 + 4 * KKT_PROBLEM_PARAMETERS + 8] = {2, size % 2 ? 4 : 2, data[0]};
    const size_t taken = size < sizeof point - 14 ? size : sizeof point - 14;
    memcpy(point + 6, fingerprint, sizeof fingerprint);
    memcpy(point + 14, data, taken);
    assert(check_request(point, 14 + taken));
    return 0;
}
