// What this processor and its operating system can run. Asked of the portable build.
#include "runtime.h"

// 0: portable code only; 1: AVX2 and FMA too; 2: AVX-512 too.
KATOK_API int katok_isa_level() {
#if defined(__x86_64__)
  if (!__builtin_cpu_supports("avx2") || !__builtin_cpu_supports("fma")) return 0;
  const bool avx512 = __builtin_cpu_supports("avx512f") && __builtin_cpu_supports("avx512dq") &&
                      __builtin_cpu_supports("avx512bw") && __builtin_cpu_supports("avx512vl");
  return avx512 ? 2 : 1;
#else
  return 0;
#endif
}

KATOK_API int katok_is_amd() {
#if defined(__x86_64__)
  return __builtin_cpu_is("amd");
#else
  return 0;
#endif
}

KATOK_API int katok_lanes() { return katok::kLanes; }

// Mirrors _INTERFACE in _native.py. Raise both whenever an entry point's arguments change.
KATOK_API int katok_interface() { return 3; }
