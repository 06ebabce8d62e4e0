"""Builds the kernels. Everything else is declared in pyproject.toml."""

import os
import sys
import tempfile
from pathlib import Path

from Cython.Build import cythonize
from setuptools import Extension, setup
from setuptools.command.build_ext import build_ext
from setuptools.errors import CompileError, LinkError

KERNELS = Path("bench_ot/_kernels")
VECTOR_CODE = KERNELS / "c"
# No -march, so that a wheel runs on older CPUs, and no -ffast-math, since -inf means "no mass".
FLAGS = ["-O2", "-g0", "-ffp-contract=fast", "-fno-trapping-math", "-fno-math-errno"]
OPENMP_PROBE = "#include <omp.h>\nint main(void) { return omp_get_max_threads() < 1; }\n"


class BuildKernels(build_ext):
    def build_extensions(self) -> None:
        compile_flags, link_flags = self.openmp_flags()
        for extension in self.extensions:
            extension.extra_compile_args += compile_flags
            extension.extra_link_args += link_flags
        self.parallel = self.parallel or os.cpu_count()
        super().build_extensions()

    def openmp_flags(self) -> tuple[list[str], list[str]]:
        if os.environ.get("BENCH_OT_NO_OPENMP"):
            return [], []
        flags = (["-fopenmp"], ["-fopenmp"])
        if sys.platform == "darwin":
            flags = (["-Xpreprocessor", "-fopenmp"], ["-lomp"])
        with tempfile.TemporaryDirectory() as folder:
            source = Path(folder, "probe.c")
            source.write_text(OPENMP_PROBE)
            try:
                objects = self.compiler.compile([str(source)], folder, extra_postargs=flags[0])
                self.compiler.link_executable(objects, "probe", folder, extra_postargs=flags[1])
            except (CompileError, LinkError):
                print("OpenMP was not found: the kernels will use one thread", file=sys.stderr)
                return [], []
        return flags


def extension(source: Path) -> Extension:
    vector_paths = sorted(VECTOR_CODE.glob("*.c")) if source.stem == "simd" else []
    headers = sorted(VECTOR_CODE.glob("*.h" if vector_paths else "*ops.h"))
    return Extension(
        ".".join(source.with_suffix("").parts),
        [str(path) for path in [source, *vector_paths]],
        include_dirs=[str(VECTOR_CODE)],
        depends=[str(path) for path in headers],
        extra_compile_args=list(FLAGS),
    )


# Cython's memoryview code, compiled once instead of in every kernel.
SHARED = Extension("bench_ot._kernels.shared", ["build/shared.c"], extra_compile_args=list(FLAGS))
Path("build").mkdir(exist_ok=True)

setup(
    cmdclass={"build_ext": BuildKernels},
    ext_modules=cythonize(
        [SHARED, *map(extension, sorted(KERNELS.parent.rglob("*.pyx")))],
        build_dir="build/cython",
        shared_utility_qualified_name=SHARED.name,
        compiler_directives={
            "language_level": 3,
            "boundscheck": False,
            "wraparound": False,
            "initializedcheck": False,
            "cdivision": True,
        },
    ),
)
