"""What this machine's processor can do, as LLVM knows it."""

import functools

import llvmlite.binding as llvm


@functools.cache
def name_and_features() -> tuple[str, str]:
    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    try:
        return llvm.get_host_cpu_name(), llvm.get_host_cpu_features().flatten()
    except RuntimeError:  # some systems do not tell
        return llvm.get_host_cpu_name(), ""


def vector_doubles() -> int:
    """The doubles in one vector. Where eight take two registers, spills and longer code cost more than they save."""
    return 8 if "+avx512f" in name_and_features()[1].split(",") else 4
