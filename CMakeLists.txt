cmake_minimum_required(VERSION 3.20)
project(dsdn LANGUAGES CXX)

find_package(Python 3.11 REQUIRED COMPONENTS Interpreter Development.Module)

# An editable install puts what it builds beside the sources, where mypy and editors find it.
if(SKBUILD_STATE STREQUAL "editable")
  set(PACKAGE_ROOT "${CMAKE_SOURCE_DIR}")
else()
  set(PACKAGE_ROOT ".")
endif()

add_subdirectory(proto)
add_subdirectory(dsdn_core/policies/native)
add_subdirectory(te_solver/native)
add_subdirectory(te_solver/lp/native)
add_subdirectory(dsdn_router/bpf)
add_subdirectory(dsdn_router/native)
add_subdirectory(dsdn_lab/native)
