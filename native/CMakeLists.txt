# The addon of binding.gyp for development, and the fuzzers. test/fuzz/cmake.sh runs it by cmake-js.
cmake_minimum_required(VERSION 3.15)
project(ipoption CXX)

set(IPOPTION_SANITIZE "" CACHE STRING "Sanitizers, as for -fsanitize=")
option(IPOPTION_FUZZERS "Build the libFuzzer targets, with clang, instead of the addon" OFF)

set(CMAKE_CXX_STANDARD 17)
set(CMAKE_CXX_VISIBILITY_PRESET hidden)
set(CMAKE_EXPORT_COMPILE_COMMANDS ON)
get_filename_component(root .. ABSOLUTE)

add_compile_options(-Wall -Wextra -fno-exceptions -fno-rtti)
if(IPOPTION_SANITIZE)
  add_compile_options(-fsanitize=${IPOPTION_SANITIZE} -fno-sanitize-recover=all)
  add_compile_options(-O1 -g -fno-omit-frame-pointer -UNDEBUG -D_GLIBCXX_ASSERTIONS)
  add_link_options(-fsanitize=${IPOPTION_SANITIZE})
endif()

if(IPOPTION_FUZZERS)
  function(add_fuzzer name)
    list(TRANSFORM ARGN PREPEND nfqueue/)
    add_executable(fuzz-${name} ${root}/test/fuzz/${name}.cc ${ARGN})
    target_compile_options(fuzz-${name} PRIVATE -fsanitize=fuzzer)
    target_link_options(fuzz-${name} PRIVATE -fsanitize=fuzzer)
  endfunction()
  add_fuzzer(classifier)
  add_fuzzer(netlink netlink/parse.cc ../netlink/message.cc)
  add_fuzzer(fragments packets/fragments.cc packets/changes.cc)
  return()
endif()

file(GLOB sources CONFIGURE_DEPENDS *.cc netlink/*.cc)
if(CMAKE_SYSTEM_NAME STREQUAL "Linux")
  # File by file, so that compile_commands.json knows each of them.
  file(GLOB_RECURSE nfqueue CONFIGURE_DEPENDS nfqueue/*.cc)
  list(FILTER nfqueue EXCLUDE REGEX "/(all|guardian_program)\\.cc$")
  add_library(nfqueue-files OBJECT EXCLUDE_FROM_ALL ${nfqueue})

  add_executable(guardian nfqueue/all.cc nfqueue/guardian/all.cc netlink/message.cc netlink/socket.cc)
  set_target_properties(guardian PROPERTIES RUNTIME_OUTPUT_DIRECTORY ${CMAKE_BINARY_DIR})
  set_source_files_properties(nfqueue/process/guardian_program.cc PROPERTIES
    OBJECT_DEPENDS guardian COMPILE_OPTIONS -Wa,-I${CMAKE_BINARY_DIR})
  list(APPEND sources nfqueue/all.cc nfqueue/backend.cc nfqueue/process/guardian_link.cc
    nfqueue/process/guardian_program.cc nfqueue/process/worker.cc)
endif()

add_library(ipoption SHARED ${sources})
set_target_properties(ipoption PROPERTIES PREFIX "" SUFFIX ".node")
target_include_directories(ipoption SYSTEM PRIVATE ${CMAKE_JS_INC} ${root}/node_modules/node-addon-api)
target_compile_definitions(ipoption PRIVATE
  NAPI_VERSION=9 NAPI_DISABLE_CPP_EXCEPTIONS NODE_API_SWALLOW_UNTHROWABLE_EXCEPTIONS)
