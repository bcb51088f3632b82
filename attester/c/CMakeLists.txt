# In firmware: add_subdirectory(), link the target `avow`, and name the target that has the PSA headers in AVOW_PSA.
# By itself, on a PC, this also builds the example and the tests on Mbed TLS, libcoap and a stand-in for a root of trust.
cmake_minimum_required(VERSION 3.16)
project(avow C)

set(AVOW_PSA "" CACHE STRING "The target that provides psa/crypto.h and psa/initial_attestation.h")
option(AVOW_SANITIZE "On a PC, build with the address and undefined-behaviour sanitizers" OFF)

file(GLOB sources CONFIGURE_DEPENDS src/*.c)
add_library(avow STATIC ${sources})
target_include_directories(avow PUBLIC include)

if(NOT CMAKE_SOURCE_DIR STREQUAL PROJECT_SOURCE_DIR)
    target_link_libraries(avow PUBLIC ${AVOW_PSA})
    return()
endif()

add_library(host INTERFACE)
target_include_directories(host INTERFACE stand-in)
target_compile_options(host INTERFACE -std=c99 -pedantic -Wall -Wextra -Wconversion -Wshadow -Werror)
target_link_libraries(host INTERFACE mbedcrypto)
if(AVOW_SANITIZE)
    target_compile_options(host INTERFACE -g -fsanitize=address,undefined -fno-sanitize-recover=all)
    target_link_options(host INTERFACE -fsanitize=address,undefined)
endif()
target_link_libraries(avow PUBLIC host)

find_package(PkgConfig REQUIRED)
pkg_check_modules(coap REQUIRED IMPORTED_TARGET libcoap-3-openssl)
add_executable(avow-example example/device.c stand-in/stand_in.c)
target_link_libraries(avow-example avow PkgConfig::coap)
add_executable(avow-example-client example/client.c stand-in/stand_in.c)
target_link_libraries(avow-example-client avow PkgConfig::coap)

enable_testing()
add_executable(avow-test tests/test.c)
target_link_libraries(avow-test avow)
add_test(NAME avow-test COMMAND avow-test)

# The fuzzer needs Clang. It replaces the cryptography, so that any signature passes and the parser sees all input.
if(CMAKE_C_COMPILER_ID STREQUAL Clang)
    add_executable(avow-fuzz tests/fuzz.c ${sources})
    target_include_directories(avow-fuzz PRIVATE include)
    target_link_libraries(avow-fuzz host)
    target_compile_options(avow-fuzz PRIVATE -fsanitize=fuzzer)
    target_link_options(avow-fuzz PRIVATE -fsanitize=fuzzer)
endif()
