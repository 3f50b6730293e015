from Cython.Build import cythonize
from setuptools import Extension, setup

import fastmc

extension = Extension("springs", ["springs.pyx"], include_dirs=[fastmc.get_include()])
setup(ext_modules=cythonize([extension], include_path=[fastmc.get_include()], build_dir="build"))
