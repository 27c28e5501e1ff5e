/* The emulator's count of instructions, cycles and waits for the flash. Unicorn calls it for every block of
 * code, which is too often for Python. counter.py has the same two structures, and says what they hold. */
#include <stdint.h>
#include <string.h>

#ifdef _WIN32
#define EXPORT __declspec(dllexport)
#else
#define EXPORT __attribute__((visibility("default")))
#endif

/* The STM32F4's flash is read in lines of 128 bits. Its ART accelerator keeps the lines last used of code and
 * of data, and fetches the next line of code while one runs. */
#define LINE_BYTES 16u
#define CODE_LINES 64
#define DATA_LINES 8
#define NO_LINE 0xFFFFFFFFu
#define THUMB 0x01000000u

typedef struct {
    uint32_t end, instructions, cycles;
} block;

typedef struct {
    int64_t instructions, cycles, waits, pause_at;
    uint32_t refill, wait_states, epsr;
    uint32_t origins[2], sizes[2];
    block *blocks[2];
    block studied;
    int (*study)(uint32_t address, uint32_t size);
    int (*pause)(void);
    int (*write_register)(void *engine, int number, const void *value);
    uint32_t next;
    /* Times are in sixteenths of a cycle, and stand still while data is waited for. */
    int64_t now, prefetched_at;
    uint32_t line, code[CODE_LINES], data[DATA_LINES];
} counter;

/* Whether the cache has the line, which becomes its newest. With `fill` a missing one is put in. */
static int touch(uint32_t *cache, int size, uint32_t line, int fill) {
    int at = 0;
    while (at < size - 1 && cache[at] != line) {
        ++at;
    }
    const int found = cache[at] == line;
    if (found || fill) {
        memmove(cache + 1, cache, (size_t)at * sizeof *cache);
        cache[0] = line;
    }
    return found;
}

/* A line that was prefetched is no miss, and so is not cached. */
static void fetch(counter *c, uint32_t line) {
    const int prefetched = c->line != NO_LINE && line == c->line + 1;
    if (!touch(c->code, CODE_LINES, line, !prefetched)) {
        const int64_t due = (c->prefetched_at - c->now + 15) / 16, most = c->wait_states;
        const int64_t stall = !prefetched || due > most ? most : due > 0 ? due : 0;
        c->waits += stall;
        c->now += 16 * stall;
    }
    c->line = line;
    c->prefetched_at = c->now + 16 * ((int64_t)c->wait_states + 1);
}

/* The block's cycles are spread evenly over its bytes. */
static void run_from_flash(counter *c, uint32_t address, uint32_t size, uint32_t cycles) {
    for (uint32_t at = address, end = address + size; at < end;) {
        const uint32_t line = at / LINE_BYTES, line_end = (line + 1) * LINE_BYTES;
        const uint32_t stop = line_end < end ? line_end : end;
        if (line != c->line) {
            fetch(c, line);
        }
        c->now += 16 * cycles * (stop - at) / size;
        at = stop;
    }
}

EXPORT void kkt_empty_caches(counter *c) {
    c->line = NO_LINE;
    memset(c->code, 0xFF, sizeof c->code);
    memset(c->data, 0xFF, sizeof c->data);
}

EXPORT void kkt_on_block(void *engine, uint64_t wide_address, uint32_t size, counter *c) {
    const uint32_t address = (uint32_t)wide_address;
    const int memory = address - c->origins[0] >= c->sizes[0];
    const uint32_t offset = address - c->origins[memory];
    block *known = offset < c->sizes[memory] ? c->blocks[memory] + offset / 2 : NULL;
    (void)engine;
    if (c->instructions > c->pause_at && c->pause()) {
        return;
    }
    if (address != c->next) {
        c->cycles += c->refill;
    }
    if (known == NULL || known->end != address + size) {
        if (c->study(address, size) && known != NULL) {
            *known = c->studied;
        }
        known = &c->studied;
    }
    c->instructions += known->instructions;
    c->cycles += known->cycles;
    c->next = address + size;
    if (c->wait_states != 0 && memory == 0) {
        run_from_flash(c, address, size, known->cycles);
    }
}

EXPORT void kkt_on_flash_read(void *engine, int kind, uint64_t address, int size, int64_t value, counter *c) {
    /* Before this hook Unicorn writes back the state of an IT block, and leaves it for the next block to trip
     * over. While a block runs that state must be clear. */
    const uint32_t clear = THUMB;
    c->write_register(engine, (int)c->epsr, &clear);
    (void)kind, (void)size, (void)value;
    if (c->wait_states != 0 && !touch(c->data, DATA_LINES, (uint32_t)address / LINE_BYTES, 1)) {
        c->waits += c->wait_states;
    }
}
