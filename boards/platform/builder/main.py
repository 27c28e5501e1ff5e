"""Builds firmware.elf and firmware.bin, and uploads the latter. PlatformIO runs this under SCons."""

import os
import re
import shutil
import sys
from pathlib import Path

import compilers
import identity
import image
import uploaders
from SCons.Script import COMMAND_LINE_TARGETS, AlwaysBuild, Default, DefaultEnvironment
from SCons.Subst import Literal

env = DefaultEnvironment()
board = env.BoardConfig()


def fail(message):
    sys.stderr.write(f"Error: {message}\n")
    return 1


def quoted(command):
    """Tools go by their full paths, and PATH stays as the user set it."""
    return [word if re.fullmatch(r"[\w./+-]+", word) else Literal(word) for word in command]


def stamp(target, source, env):
    solver = identity.folder_digest(Path(env["PROJECT_SRC_DIR"], "solver"))
    identity.stamp(Path(target[0].abspath), solver, image.binary)


def write_binary(target, source, env):
    Path(target[0].abspath).write_bytes(image.binary(Path(source[0].abspath)))


def check_size(target, source, env):
    used, size = image.sizes(Path(source[0].abspath)), int(board.get("upload.maximum_size"))
    print(f"RAM:   {used.ram} of {board.get('upload.maximum_ram_size')} bytes, without the stack")
    print(f"Flash: {used.flash} of {size} bytes")
    if used.flash > size:
        return fail(f"The program size ({used.flash} bytes) is greater than maximum allowed ({size} bytes)")
    return 0


def upload(target, source, env):
    try:
        uploader = uploaders.choose(
            board.manifest,
            os.environ.get(uploaders.UPLOADER_VARIABLE) or env.get("UPLOAD_PROTOCOL", "auto"),
            drive=env.get("UPLOAD_PORT"),
            probe=os.environ.get(uploaders.PROBE_VARIABLE),
            program=os.environ.get(uploaders.PROGRAM_VARIABLE),
        )
        uploader.upload(Path(source[0].abspath))
    except uploaders.UploadError as error:
        return fail(error)
    return 0


wanted = env.GetProjectOption("custom_toolchain", "auto")
compiler = compilers.find_compiler(wanted) or compilers.find_compiler("gcc")
if compiler is None:
    env.Exit(fail(f"no compiler for custom_toolchain = {wanted}"))

machine = compiler.machine_flags(board.get("build.cpu"), board.get("build.fpu", None))
if os.name == "posix" and not shutil.which("sh"):
    env.Replace(SHELL="/bin/sh")
env.Replace(
    CC=quoted(compiler.command),
    CXX="$CC",
    LINK="$CC",
    AR=quoted(compiler.archiver),
    RANLIB="$AR s",
    PROGNAME="firmware",
    PROGSUFFIX=".elf",
    CFLAGS=[compilers.C_STANDARD],
    CCFLAGS=[*machine, *compilers.COMPILE_FLAGS],
    LINKFLAGS=[*machine, *compiler.link_flags],
    LIBS=list(compiler.libraries),
    UPLOADCMD=env.VerboseAction(upload, "Uploading $SOURCE"),
)
if compiler.kind == "zig":
    # Zig compiles its runtime library on first use, which takes seconds, and few images need any of it.
    link = "$LINK -o $TARGET $LINKFLAGS $SOURCES $_LIBDIRFLAGS $_LIBFLAGS"
    env.Replace(LINKCOM=f"{link} -nostdlib 2>{os.devnull} || {link}")

if "nobuild" in COMMAND_LINE_TARGETS:
    elf, binary = "$BUILD_DIR/firmware.elf", "$BUILD_DIR/firmware.bin"
    AlwaysBuild(env.Alias("nobuild", binary))
else:
    env.CheckUploadSize = check_size
    elf = env.BuildProgram()
    env.Depends(elf, "$PROJECT_DIR/firmware.ld")
    env.AddPostAction(elf, env.VerboseAction(stamp, "Stamping $TARGET"))
    binary = env.Command("$BUILD_DIR/firmware.bin", elf, env.VerboseAction(write_binary, "Writing $TARGET"))
    env.Depends(binary, "checkprogsize")

env.AddPlatformTarget("upload", binary, "$UPLOADCMD", "Upload")
Default(env.Alias("buildprog", binary))
