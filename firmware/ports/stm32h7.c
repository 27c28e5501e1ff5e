/* STM32H743, with USART3 on PD8 and PD9. Names are those of ST's device headers.
 * It stays in voltage scale 1, up to 400 MHz: only revision V of the chip has the scale 0 of 480 MHz. */
#include "kkt_stm32.h"

#define UART 0x40004800 /* USART3 */
#include "kkt_stm32_uart.h"

#define RCC_CR KKT_REG(0x58024400)
#define RCC_CFGR KKT_REG(0x58024410)
#define RCC_D1CFGR KKT_REG(0x58024418)
#define RCC_D2CFGR KKT_REG(0x5802441C)
#define RCC_D3CFGR KKT_REG(0x58024420)
#define RCC_PLLCKSELR KKT_REG(0x58024428)
#define RCC_PLLCFGR KKT_REG(0x5802442C)
#define RCC_PLL1DIVR KKT_REG(0x58024430)
#define RCC_AHB4ENR KKT_REG(0x580244E0)
#define RCC_APB1LENR KKT_REG(0x580244E8)
#define FLASH_ACR KKT_REG(0x52002000)
#define PWR_CSR1 KKT_REG(0x58024804)
#define PWR_CR3 KKT_REG(0x5802480C)
#define PWR_D3CR KKT_REG(0x58024818)
#define GPIOD_BASE 0x58020C00

#define RCC_CFGR_SW UINT32_C(7)
#define RCC_CFGR_SW_PLL1 UINT32_C(3)
#define RCC_CFGR_SWS (UINT32_C(7) << 3)
#define RCC_CFGR_SWS_PLL1 (UINT32_C(3) << 3)
#define RCC_D1CFGR_HPRE_DIV2 UINT32_C(8)
#define RCC_D1CFGR_D1PPRE_DIV2 (UINT32_C(4) << 4)
#define RCC_D2CFGR_D2PPRE1_DIV2 (UINT32_C(4) << 4)
#define RCC_D2CFGR_D2PPRE2_DIV2 (UINT32_C(4) << 8)
#define RCC_D3CFGR_D3PPRE_DIV2 (UINT32_C(4) << 4)
#define RCC_PLLCKSELR_PLLSRC UINT32_C(3)
#define RCC_PLLCKSELR_PLLSRC_HSE UINT32_C(2)
#define RCC_PLLCKSELR_DIVM1 (UINT32_C(0x3F) << 4)
#define RCC_PLLCFGR_PLL1RGE_2 (UINT32_C(2) << 2) /* an input of 4 to 8 MHz */
#define RCC_PLLCFGR_DIVP1EN KKT_BIT(16)
#define RCC_PLLCFGR_DIVR1EN KKT_BIT(18) /* feeds the trace clock, which debuggers use */
#define RCC_PLL1DIVR_N1 UINT32_C(0x1FF)
#define RCC_PLL1DIVR_P1 (UINT32_C(0x7F) << 9)
#define RCC_AHB4ENR_GPIODEN KKT_BIT(3)
#define RCC_APB1LENR_USART3EN KKT_BIT(18)
#define FLASH_ACR_LATENCY UINT32_C(15)
#define PWR_CSR1_ACTVOSRDY KKT_BIT(13)
#define PWR_CR3_BYPASS KKT_BIT(0)
#define PWR_CR3_LDOEN KKT_BIT(1)
#define PWR_CR3_SCUEN KKT_BIT(2)
#define PWR_D3CR_VOSRDY KKT_BIT(13)
#define PWR_D3CR_VOS (UINT32_C(3) << 14)
#define GPIO_AF7_USART3 7

#define HSI_HZ (64 * KKT_MHZ)
#define WAIT_STATES ((KKT_CLOCK_HZ / 2 - 1) / (70 * KKT_MHZ)) /* the flash is on the bus at half speed */

/* The PLL is fed 4 MHz, and its P output halves the oscillator's frequency. */
#define PLL_INPUT_HZ (4 * KKT_MHZ)
#define PLL_N (2 * KKT_CLOCK_HZ / PLL_INPUT_HZ)
#if KKT_HSE_HZ % PLL_INPUT_HZ || 2 * KKT_CLOCK_HZ % PLL_INPUT_HZ || PLL_N < 48 || PLL_N > 200
#error "this port needs an external clock that is a multiple of 4 MHz, and an even core clock of 96 to 400 MHz"
#endif

static bool start_pll(bool external)
{
    const uint32_t m = (external ? KKT_HSE_HZ : HSI_HZ) / PLL_INPUT_HZ;
    /* The voltage cannot change until the supply has been confirmed, which is done once per power-up. */
    kkt_modify(&PWR_CR3, PWR_CR3_SCUEN | PWR_CR3_LDOEN | PWR_CR3_BYPASS, PWR_CR3_LDOEN);
    if (!kkt_wait(&PWR_CSR1, PWR_CSR1_ACTVOSRDY, PWR_CSR1_ACTVOSRDY)) return false;
    kkt_set(&PWR_D3CR, PWR_D3CR_VOS);
    if (!kkt_wait(&PWR_D3CR, PWR_D3CR_VOSRDY, PWR_D3CR_VOSRDY)) return false;

    kkt_modify(&RCC_PLLCKSELR, RCC_PLLCKSELR_PLLSRC | RCC_PLLCKSELR_DIVM1,
               (external ? RCC_PLLCKSELR_PLLSRC_HSE : 0) | m << 4);
    RCC_PLLCFGR = RCC_PLLCFGR_PLL1RGE_2 | RCC_PLLCFGR_DIVP1EN | RCC_PLLCFGR_DIVR1EN;
    kkt_modify(&RCC_PLL1DIVR, RCC_PLL1DIVR_N1 | RCC_PLL1DIVR_P1, (PLL_N - 1) | (2 - 1) << 9);
    if (!kkt_request(&RCC_CR, RCC_CR_PLLON, &RCC_CR, RCC_CR_PLLRDY)) return false;

    if (!kkt_settle(&FLASH_ACR, FLASH_ACR_LATENCY, WAIT_STATES)) return false;
    RCC_D1CFGR = RCC_D1CFGR_HPRE_DIV2 | RCC_D1CFGR_D1PPRE_DIV2;
    RCC_D2CFGR = RCC_D2CFGR_D2PPRE1_DIV2 | RCC_D2CFGR_D2PPRE2_DIV2;
    RCC_D3CFGR = RCC_D3CFGR_D3PPRE_DIV2;
    kkt_modify(&RCC_CFGR, RCC_CFGR_SW, RCC_CFGR_SW_PLL1);
    return kkt_wait(&RCC_CFGR, RCC_CFGR_SWS, RCC_CFGR_SWS_PLL1);
}

void kkt_chip_init(kkt_port_info *info)
{
    uint32_t apb1_hz = KKT_CLOCK_HZ / 4;
    const bool external = stm32_start_hse(&RCC_CR);
    if (start_pll(external)) {
        stm32_report_pll(info, external);
    } else {
        kkt_clear(&RCC_CFGR, RCC_CFGR_SW);
        RCC_D1CFGR = RCC_D1CFGR_HPRE_DIV2; /* which every voltage scale serves with no wait state */
        RCC_D2CFGR = 0;
        info->clock_hz = HSI_HZ;
        info->clock_source = KKT_CLOCK_INTERNAL;
        apb1_hz = HSI_HZ / 2;
    }

    kkt_set(&RCC_AHB4ENR, RCC_AHB4ENR_GPIODEN);
    kkt_set(&RCC_APB1LENR, RCC_APB1LENR_USART3EN);
    stm32_start_uart((apb1_hz + KKT_BAUD / 2) / KKT_BAUD);
    stm32_connect(GPIOD_BASE, 8, GPIO_AF7_USART3);
    stm32_connect(GPIOD_BASE, 9, GPIO_AF7_USART3);
}
