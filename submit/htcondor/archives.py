"""Writes archives that a Linux machine can unpack with nothing but `sh`, `tar` and `gzip`.

Zstandard is much quicker to unpack than gzip. No worker is sure to have it, so this machine's `zstd` travels too.
"""

import io
import os
import re
import shutil
import struct
import subprocess
import tarfile
from collections.abc import Collection, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

Contents = dict[str, Path]
"""Files by their place in an archive."""

GZIP, ZSTD = ".tar.gz", ".tar.zst"

_DECODER = "zstd"
GPU_DRIVER = re.compile(r"lib(cuda\.|nvidia-)")


def write(archive: Path, contents: Contents, stripped: Collection[str] = ()) -> None:
    """The end of the name says how it is compressed. The libraries named in `stripped` lose their debugging data."""
    partial = archive.with_name(f".{archive.name}.{os.getpid()}.partial")
    try:
        with (_zstd if archive.name.endswith(ZSTD) else _gzip)(partial) as tar:
            for name in sorted(contents):
                with suppress(FileNotFoundError), contents[name].open("rb") as file:  # A cached file may be replaced.
                    entry = tar.gettarinfo(arcname=name, fileobj=file)
                    if name in stripped:
                        entry.size = len(data := _loaded_part(file.read()))
                        tar.addfile(entry, io.BytesIO(data))
                    else:
                        tar.addfile(entry, file)
        partial.replace(archive)
    finally:
        partial.unlink(missing_ok=True)


def _gzip(path: Path) -> tarfile.TarFile:
    return tarfile.open(path, "w:gz", compresslevel=2, dereference=True)


@contextmanager
def _zstd(path: Path) -> Iterator[tarfile.TarFile]:
    pipe = subprocess.PIPE
    with path.open("wb") as file, subprocess.Popen(["zstd", "-3qc"], stdin=pipe, stdout=file, stderr=pipe) as zstd:
        with suppress(BrokenPipeError), tarfile.open(fileobj=zstd.stdin, mode="w|", dereference=True) as tar:
            yield tar
        trouble = zstd.communicate()[1].decode(errors="replace").strip()
    if zstd.returncode:
        raise OSError(f"zstd could not write in {path.parent}: {trouble or f'its status is {zstd.returncode}'}")


def _loaded_part(library: bytes) -> bytes:
    """A 64-bit, little-endian ELF file up to the end of its last segment. No loader reads what follows."""
    if not library.startswith(b"\x7fELF\x02\x01"):
        return library
    table, size, count = struct.unpack_from("<32xQ14xHH", library)  # e_phoff, e_phentsize, e_phnum
    ends = [sum(struct.unpack_from("<8xQ16xQ", library, table + k * size)) for k in range(count)]  # p_offset + p_filesz
    header = bytearray(library[:64])
    header[40:48], header[60:64] = bytes(8), bytes(4)  # e_shoff, e_shnum and e_shstrndx: there are no sections.
    return bytes(header) + library[64 : max([table + count * size, *ends])]


def unpack(archive: Path, folder: Path) -> None:
    """On this machine, which has the programs that made it."""
    folder.mkdir()
    command = ["tar", "-x", "-I", "zstd" if archive.name.endswith(ZSTD) else "gzip", "-f", archive, "-C", folder]
    if (done := subprocess.run(list(map(str, command)), capture_output=True)).returncode:
        raise OSError(f"tar could not unpack in {folder}: {os.fsdecode(done.stderr).strip()}")


def unpack_line(name: str, folder: str) -> str:
    """The shell's line that unpacks and deletes an archive, or exits. One with `decoder()` must come before a ZSTD."""
    if not name.endswith(ZSTD):
        return f"tar -xzof {name} -C {folder} && rm {name} || exit\n"
    home = f"{folder}/{_DECODER}"
    zstd = f"{home}/loader --library-path {home}/lib {home}/bin/zstd"
    # A pipe's status is tar's alone, so the archive is deleted only if zstd has found its checksum right.
    return f"{{ {zstd} -dcq {name} && rm {name}; }} | tar -xof - -C {folder} && [ ! -e {name} ] || exit\n"


def decoder() -> Contents:
    """This machine's `zstd` with all that it needs, or nothing if it has none that can travel."""
    if found := shutil.which("zstd"):
        program = {"bin/zstd": Path(found).resolve()}
        if "loader" in (libraries := system_libraries(program)):
            return {f"{_DECODER}/{name}": path for name, path in (program | libraries).items()}
    return {}


def system_libraries(contents: Contents) -> Contents:
    """What the binaries link to, in `lib`, and glibc's `loader`: a worker's own may be older, or round otherwise."""
    binaries = [str(path) for name, path in contents.items() if re.search(r"^bin/|\.so[.\d]*$", name)]
    listing = subprocess.run(["ldd", *binaries], capture_output=True, text=True, errors="surrogateescape").stdout
    packed = {os.path.realpath(path) for path in binaries}
    named = set(re.findall(r"^\t([^/\s]+) => (/.*) \(0x", listing, re.M))
    # The Pythons that uv installs name their library by a path, $ORIGIN/../lib/libpython3.x.so.
    named |= {
        (Path(path).name, path)
        for path in re.findall(r"^\t(?:\S+ => )?(/.*/\.\./lib/[^/]+) \(0x", listing, re.M)
        if "libpython" in path
    }
    libraries = {
        f"lib/{name}": Path(path)
        for name, path in named
        if os.path.realpath(path) not in packed and not GPU_DRIVER.match(name)
    }
    if loader := re.search(r"^\t(?:\S+ => )?(/\S*/ld[-\w]*\.so[.\d]*) \(0x", listing, re.M):
        libraries["loader"] = Path(loader[1])
    return libraries
