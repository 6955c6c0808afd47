find_package(nanobind CONFIG REQUIRED)
find_package(Threads REQUIRED)

file(GLOB sources CONFIGURE_DEPENDS *.cpp)
nanobind_add_module(_kernel NOMINSIZE ${sources})
# As one unit, it compiles in half the time and inlines across files.
set_target_properties(_kernel PROPERTIES UNITY_BUILD ON UNITY_BUILD_BATCH_SIZE 0)
target_compile_features(_kernel PRIVATE cxx_std_20)
target_compile_options(_kernel PRIVATE -Wall -Wextra -ffp-contract=off)
target_link_libraries(_kernel PRIVATE Threads::Threads)

install(TARGETS _kernel LIBRARY DESTINATION ${PACKAGE_ROOT}/te_solver)
