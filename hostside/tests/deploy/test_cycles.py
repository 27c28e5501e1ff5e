"""The cycle model against the Cortex-M4 Technical Reference Manual (ARM DDI 0439D)."""

import subprocess

import pytest
from support import require_tool

from kktgen.deploy.cycles import REFILL, WORST_REFILL, decode

# Code, its likely cycles and its highest, without the refill of a taken branch.
MANUAL = [
    # Table 3-1.
    ("adds r0, r1, r2", 1, 1),
    ("movw r0, #1234", 1, 1),
    ("mul r0, r1, r2", 1, 1),
    ("umull r0, r1, r2, r3", 1, 1),
    ("clz r0, r1", 1, 1),
    ("sdiv r0, r1, r2", 7, 12),
    ("ldr r0, [r1, r2]", 2, 2),
    ("ldrsb r0, [r1, #1]", 2, 2),
    ("str r0, [r1, r2]", 2, 2),
    ("ldrd r0, r1, [r2]", 3, 3),
    ("strd r0, r1, [r2]", 3, 3),
    ("ldm r0!, {r1, r2, r3}", 4, 4),
    ("stmdb r0, {r1-r8}", 9, 9),
    ("push {r4, r5, lr}", 4, 4),
    ("pop {r4, r5, pc}", 4, 4),
    ("bx lr", 1, 1),
    ("it eq; moveq r0, r1", 2, 2),
    ("it eq; ldreq r0, [r1]", 3, 3),
    ("mrs r0, primask", 1, 2),
    # Section 3.3.2.
    ("str r0, [r1, #4]", 1, 2),
    ("ldr r0, [pc, #8]", 2, 3),
    ("ldr r0, [r1]; ldr r1, [r2]", 3, 4),
    ("ldr r0, [r1, r2]; str r0, [r3, #20]", 3, 4),
    ("ldr r0, [r1, r2]; str r1, [r3, r2]", 3, 4),
    ("ldr r0, [r1, r5]; ldr r1, [r2]; ldr r2, [r3, #4]", 4, 6),
    ("ldr r0, [r1]; ldr r2, [r0]", 4, 4),
    ("str r0, [r1, r2]; ldr r3, [r4]", 4, 4),
    ("ldr r0, [r1]; ldrd r2, r3, [r4]", 5, 5),
    ("adds r1, #4; ldr r0, [r1]", 4, 4),
    ("adds r1, #4; vldr s0, [r1]", 4, 4),
    ("adds r1, #4; ldm r1!, {r2, r3}", 5, 5),
    ("add sp, #8; pop {r4, pc}", 5, 5),
    ("ldr pc, [r0]", 5 - REFILL, 3),
    ("ldr r1, [r2]; ldr pc, [r0]", 7 - REFILL, 5),
    ("tbb [r0, r1]", 6 - REFILL, 4),
    # Table 7-1.
    *((f"{name}.f32 s0, s1", 1, 1) for name in ("vabs", "vneg", "vcmp", "vcmpe", "vmov", "vcvt.s32")),
    *((f"{name}.f32 s0, s1, s2", 1, 1) for name in ("vadd", "vsub", "vmul", "vnmul")),
    *(
        (f"v{name}.f32 s0, s1, s2", 3, 3)
        for name in ("mla", "mls", "nmla", "nmls", "fma", "fms", "fnma", "fnms")
    ),
    ("vdiv.f32 s0, s1, s2", 14, 14),
    ("vsqrt.f32 s0, s1", 14, 14),
    ("it gt; vdivgt.f32 s0, s1, s2", 15, 15),
    ("vldr s0, [r0]", 2, 2),
    ("vldr d0, [r0]", 3, 3),
    ("vstr s0, [r0]", 2, 2),
    ("vstr d0, [r0]", 3, 3),
    ("vldmia r0!, {s0-s2}", 4, 4),
    ("vstmia r0, {d0-d1}", 5, 5),
    ("vpush {d8-d10}", 7, 7),
    ("vpop {s16-s17}", 3, 3),
    ("vmov.f32 s0, #1.0", 1, 1),
    ("vmov r0, s0", 2, 2),
    ("vmov s0, r0", 2, 2),
    ("vmov r0, r1, d0", 2, 2),
    ("vmrs APSR_nzcv, fpscr", 1, 1),
    # The notes below it.
    ("vmul.f32 s0, s1, s2; vadd.f32 s3, s4, s5", 2, 2),
    ("vmul.f32 s0, s1, s2; vadd.f32 s3, s0, s5", 3, 3),
    ("vmul.f32 s0, s1, s2; vstr s0, [r0]", 4, 4),
    ("vmul.f32 s0, s1, s2; vcmp.f32 s0, #0", 3, 3),
    ("vmul.f32 s0, s1, s2; vmov r0, s0", 4, 4),
    ("vmul.f32 s0, s1, s2; vldr s0, [r0]", 3, 3),
    ("vmul.f32 s0, s1, s2; vmla.f32 s0, s3, s4", 4, 4),
    ("vmul.f32 s0, s1, s2; vmla.f32 s3, s0, s4", 5, 5),
    ("vdiv.f32 s0, s1, s2; vadd.f32 s3, s0, s0", 16, 16),
    ("vneg.f32 s0, s1; vadd.f32 s3, s0, s0", 2, 2),
]
BRANCHING = ["b .", "bne .", "bl .", "bx lr", "blx r0", "pop {pc}", "ldm r0, {r1, pc}", "ldr pc, [r0]"]
BRANCHING += ["mov pc, r0", "tbh [r0, r1, lsl #1]"]
STRAIGHT = ["pop {r4, lr}", "ldr r0, [pc, #8]", "mov r0, pc", "bic r0, r1", "bfi r0, r1, #0, #4"]
SLOT = 32


@pytest.fixture(scope="module")
def decoded(tmp_path_factory):
    """Each piece of code, as the GNU assembler encodes it and the model decodes it."""
    folder = tmp_path_factory.mktemp("cycles")
    pieces = [code for code, *_ in MANUAL] + BRANCHING + STRAIGHT
    source = ".syntax unified\n.thumb\n" + "".join(f".balign {SLOT}\n{code}\nudf #0\n" for code in pieces)
    assemble = [require_tool("arm-none-eabi-as"), "-mcpu=cortex-m4", "-mfpu=fpv4-sp-d16", "-o", "code.o"]
    subprocess.run(assemble, input=source, text=True, cwd=folder, check=True)
    extract = [require_tool("arm-none-eabi-objcopy"), "-O", "binary", "code.o", "code.bin"]
    subprocess.run(extract, cwd=folder, check=True)
    image = (folder / "code.bin").read_bytes()
    return {
        code: decode(image[SLOT * at : SLOT * (at + 1)], SLOT * at)[: code.count(";") + 1]
        for at, code in enumerate(pieces)
    }


@pytest.mark.parametrize(("code", "likely", "highest"), MANUAL)
def test_cost_is_the_manuals(decoded, code, likely, highest):
    assert len(decoded[code]) == code.count(";") + 1
    assert sum(instruction.cycles for instruction in decoded[code]) == likely
    assert sum(instruction.worst for instruction in decoded[code]) == highest


def test_refill_lies_in_the_manuals_range():
    assert 1 <= REFILL <= WORST_REFILL == 3


def test_every_write_of_the_program_counter_is_a_branch(decoded):
    assert [code for code in BRANCHING + STRAIGHT if decoded[code][0].branches] == BRANCHING


def test_fpu_instructions_are_told_from_the_rest(decoded):
    for code, instructions in decoded.items():
        assert instructions[-1].floating == code.split("; ")[-1].startswith("v"), code
