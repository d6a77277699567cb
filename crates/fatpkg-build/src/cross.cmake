# Written by fatpkg build, for cross builds. CMake takes the compilers from CC and CXX.
set(CMAKE_SYSTEM_NAME Linux)
string(REGEX REPLACE "-.*" "" CMAKE_SYSTEM_PROCESSOR "$ENV{CHOST}")

# Libraries and headers come from the dependencies and the toolchain, and programs from the machine that builds.
string(REPLACE ":" ";" CMAKE_FIND_ROOT_PATH "$ENV{CMAKE_PREFIX_PATH}")
separate_arguments(fatpkg_compiler UNIX_COMMAND "$ENV{CC}")
execute_process(COMMAND ${fatpkg_compiler} -print-sysroot
  OUTPUT_VARIABLE fatpkg_toolchain OUTPUT_STRIP_TRAILING_WHITESPACE ERROR_QUIET)
if(fatpkg_toolchain MATCHES "^/?$")
  set(fatpkg_toolchain "/usr/$ENV{CHOST}")
endif()
list(APPEND CMAKE_FIND_ROOT_PATH "${fatpkg_toolchain}")
set(CMAKE_FIND_ROOT_PATH_MODE_PROGRAM NEVER)
set(CMAKE_FIND_ROOT_PATH_MODE_LIBRARY ONLY)
set(CMAKE_FIND_ROOT_PATH_MODE_INCLUDE ONLY)
set(CMAKE_FIND_ROOT_PATH_MODE_PACKAGE ONLY)
