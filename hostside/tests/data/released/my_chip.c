#include "kkt_cortex_m.h"

#define DATA KKT_REG(MY_UART + 0x00)
#define STATE KKT_REG(MY_UART + 0x04)
#define CONTROL KKT_REG(MY_UART + 0x08)
#define DIVISOR KKT_REG(MY_UART + 0x10)

/* Start the clocks and the serial port. */
void kkt_chip_init(kkt_port_info *info)
{
    info->clock_hz = KKT_CLOCK_HZ;
    info->clock_source = KKT_CLOCK_RATED;
    DIVISOR = KKT_CLOCK_HZ / KKT_BAUD;
    CONTROL = 3;
}

/* The next byte, or -1 at once. */
int kkt_port_read(void) { return STATE & 2 ? (int)(DATA & 0xFF) : -1; }

/* kkt_wait() gives up after a while, and returns false. */
void kkt_port_write(const uint8_t *bytes, size_t count)
{
    for (size_t i = 0; i < count; i++)
        if (kkt_wait(&STATE, 1, 0)) DATA = bytes[i];
}
