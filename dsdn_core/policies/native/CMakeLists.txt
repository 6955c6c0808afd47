find_package(nanobind CONFIG REQUIRED)

nanobind_add_module(_search NOMINSIZE module.cpp)
target_compile_features(_search PRIVATE cxx_std_20)
target_compile_options(_search PRIVATE -Wall -Wextra)
install(TARGETS _search LIBRARY DESTINATION "${PACKAGE_ROOT}/dsdn_core/policies")
