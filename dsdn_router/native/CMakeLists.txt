add_library(ticker MODULE ticker.cpp)
target_compile_features(ticker PRIVATE cxx_std_17)
target_compile_options(ticker PRIVATE -Wall -Wextra)
install(TARGETS ticker LIBRARY DESTINATION "${PACKAGE_ROOT}/dsdn_router/ebpf")
