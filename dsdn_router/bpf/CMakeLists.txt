# Compiles NAME.bpf.c of the calling directory, and installs NAME.bpf.o in a directory of the package.
function(add_bpf_object name destination)
  file(GLOB headers CONFIGURE_DEPENDS *.h ${CMAKE_CURRENT_FUNCTION_LIST_DIR}/*.h)
  # Zig's clang comes from PyPI, so building needs no compiler or headers of the system's.
  # -g gives the BTF that describes the maps and finds the kernel's fields.
  add_custom_command(OUTPUT ${name}.bpf.o
    COMMAND ${CMAKE_COMMAND} -E env ZIG_GLOBAL_CACHE_DIR=${CMAKE_CURRENT_BINARY_DIR}/zig-cache
            ZIG_LOCAL_CACHE_DIR=${CMAKE_CURRENT_BINARY_DIR}/zig-cache
            ${Python_EXECUTABLE} -m ziglang cc -target bpfel-freestanding -mcpu=v3 -O2 -g -nostdinc
            -fno-asynchronous-unwind-tables -fno-unwind-tables -Wall -Werror
            -ffile-prefix-map=${CMAKE_CURRENT_SOURCE_DIR}=. -fdebug-compilation-dir=.
            -c ${CMAKE_CURRENT_SOURCE_DIR}/${name}.bpf.c -o ${name}.bpf.o
    DEPENDS ${name}.bpf.c ${headers}
    VERBATIM)
  add_custom_target(${name}_bpf ALL DEPENDS ${name}.bpf.o)
  install(FILES ${CMAKE_CURRENT_BINARY_DIR}/${name}.bpf.o DESTINATION ${PACKAGE_ROOT}/${destination})
endfunction()

add_bpf_object(forward dsdn_router/bpf)
