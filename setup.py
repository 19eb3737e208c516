"""Build the Cython kernels. Everything else is declared in pyproject.toml.

Two environment variables give slow builds for testing: DBCD_CHECK_BOUNDS=1 turns on Cython's
bounds checks, and DBCD_SANITIZE=1 compiles with AddressSanitizer. Changing them does not make an
existing build out of date, so set them in a fresh copy of the tree, as tools/test_build.sh does.
"""

import os
import tempfile
from pathlib import Path

from Cython.Build import cythonize
from setuptools import Extension, setup
from setuptools.command.build_ext import build_ext
from setuptools.errors import CompileError, LinkError

KERNELS = Path("dbcd_sklearn/kernels")
CHECK_BOUNDS = os.environ.get("DBCD_CHECK_BOUNDS") == "1"
# The two -fno flags change no result. They let loops that clip or take roots be vectorised.
OPTIMISE = ["-O3", "-g0", "-fno-trapping-math", "-fno-math-errno"]
SANITIZE = os.environ.get("DBCD_SANITIZE") == "1"

DIRECTIVES = {
    "language_level": 3,
    "boundscheck": CHECK_BOUNDS,
    "initializedcheck": CHECK_BOUNDS,
    "wraparound": False,
    "cdivision": True,
}

OPENMP_PROBE = """
#include <omp.h>
#ifndef _OPENMP
#error The flag was ignored.
#endif
int main(void) { return omp_get_max_threads() < 1; }
"""


class BuildKernels(build_ext):
    """Translate and compile on several cores, with OpenMP if the compiler has it."""

    def build_extensions(self) -> None:
        flags = ["-fsanitize=address", "-fno-omit-frame-pointer"] if SANITIZE else []
        if self.has_openmp():
            flags.append("-fopenmp")
        else:
            self.warn("This compiler has no OpenMP: making a serial build, which uses one thread.")

        self.parallel = self.parallel or min(os.cpu_count() or 1, 8)
        translated = cythonize(
            self.extensions,
            build_dir="build/cython",
            compiler_directives=DIRECTIVES,
            force=self.force,
            nthreads=self.parallel if self.parallel > 1 else 0,
        )
        sources = {extension.name: extension.sources for extension in translated}
        for extension in self.extensions:
            extension.sources = sources[extension.name]
            extension.extra_compile_args = flags + (["-O1", "-g"] if SANITIZE else OPTIMISE)
            extension.extra_link_args = flags
        super().build_extensions()

    def has_openmp(self) -> bool:
        with tempfile.TemporaryDirectory() as folder:
            source = Path(folder, "openmp_probe.c")
            source.write_text(OPENMP_PROBE)
            options = {"output_dir": folder, "extra_postargs": ["-fopenmp"]}
            try:
                objects = self.compiler.compile([str(source)], **options)
                self.compiler.link_executable(objects, "openmp_probe", **options)
            except (CompileError, LinkError):
                return False
        return True


# Cython's worker processes may import this file.
if __name__ == "__main__":
    folders = sorted({header.parent.as_posix() for header in KERNELS.glob("*/*.h")})
    setup(
        cmdclass={"build_ext": BuildKernels},
        ext_modules=[
            Extension(
                ".".join(source.with_suffix("").parts),
                [source.as_posix()],
                include_dirs=[KERNELS.as_posix(), *folders],
                depends=[header.as_posix() for header in sorted(KERNELS.rglob("*.h"))],
            )
            for source in sorted(KERNELS.rglob("*.pyx"))
        ],
    )
