add_bpf_object(wire dsdn_lab/lab)

add_library(delay_line MODULE delay_line.cpp)
target_compile_features(delay_line PRIVATE cxx_std_17)
target_compile_options(delay_line PRIVATE -Wall -Wextra)
install(TARGETS delay_line LIBRARY DESTINATION "${PACKAGE_ROOT}/dsdn_lab/lab")
