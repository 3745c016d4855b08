"""Serves pip and colcon alike. The name, version and maintainer are those of package.xml."""

import hashlib
from glob import glob
from pathlib import Path
from xml.etree import ElementTree

from setuptools import Extension, find_packages, setup
from setuptools.command.build_ext import build_ext

manifest = ElementTree.parse("package.xml")
name = manifest.findtext("name")


def kernels() -> Extension:
    # `colcon build --symlink-install` runs this file from another folder, and pip wants relative paths.
    folder = Path("cpp") if Path("cpp").is_dir() else Path(__file__).resolve().parent / "cpp"
    files = sorted(folder.glob("*.[ch]pp"))
    digest = hashlib.sha256(b"".join(map(Path.read_bytes, files))).hexdigest()
    try:
        from pybind11 import get_include

        headers = [get_include()]
    except ImportError:  # rosdep's pybind11-dev has no Python module, and its headers need no path
        headers = []
    # No fused products, so that a result does not depend on the processor's instruction set.
    flags = ["-std=c++17", "-O3", "-g0", "-ffp-contract=off", "-fno-math-errno", "-fno-trapping-math"]
    return Extension(
        f"{name}._kernels",
        sources=[str(file) for file in files if file.suffix == ".cpp"],
        # A newer pybind11 must rebuild the kernels too: those of an old one refuse NumPy 2.
        depends=[str(file) for file in files if file.suffix == ".hpp"]
        + [f"{include}/pybind11/pybind11.h" for include in headers],
        include_dirs=headers,
        define_macros=[("SPVIO_SOURCE_DIGEST", digest)],
        extra_compile_args=[*flags, "-fvisibility=hidden"],
        language="c++",
    )


class OptionalBuild(build_ext):
    """Goes on if the kernels do not build. `optional=True` fails in place with Humble's setuptools."""

    def run(self) -> None:
        try:
            super().run()
        except Exception as error:
            self.warn(f"The kernels were not compiled, so their slower NumPy twins will run: {error}")
            self.extensions = []


setup(
    name=name,
    version=manifest.findtext("version"),
    description=manifest.findtext("description"),
    license=manifest.findtext("license"),
    maintainer=manifest.findtext("maintainer"),
    maintainer_email=manifest.find("maintainer").get("email"),
    packages=find_packages(include=[name, f"{name}.*"]),
    package_data={name: ["py.typed"], f"{name}.ros": ["fastdds.xml"]},
    ext_modules=[kernels()],
    cmdclass={"build_ext": OptionalBuild},
    data_files=[
        ("share/ament_index/resource_index/packages", [f"resource/{name}"]),
        (f"share/{name}", ["package.xml"]),
        (f"share/{name}/config", [*glob("config/*.*"), f"{name}/ros/fastdds.xml"]),
        (f"share/{name}/launch", glob("launch/*.py")),
        (f"lib/{name}", glob("resource/libexec/*")),
    ],
    entry_points={
        "console_scripts": ["spvio = spvio_ros.cli.main:main", "spvio_node = spvio_ros.ros.main:main"]
    },
    python_requires=">=3.10",
    install_requires=[
        "click>=8.0",
        "pymap3d>=2.7",
        "matplotlib>=3.5",
        "numpy>=1.21",
        "opencv-python-headless>=4.5.4",
        "pillow>=9.0",
        "PyYAML>=5.4",
        "rosbags>=0.11.1",
        "scipy>=1.8",
        "threadpoolctl>=3.0",
        "tqdm>=4.57",
    ],
    extras_require={
        "view": ["rerun-sdk>=0.47"],
        "test": ["evo", "hypothesis", "pycolmap", "pytest", "rerun-sdk>=0.47"],
        "lint": ["import-linter", "mypy", "pybind11", "ruff", "types-PyYAML", "types-tqdm"],
    },
)
