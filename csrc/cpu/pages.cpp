// Huge pages for large outputs.
#include "runtime.h"

#if defined(__linux__)
#include <sys/mman.h>
#endif

// A fresh buffer takes a page fault every 4 KB, which costs more than a memory-bound kernel's own work.
// This is only advice, and covers the whole huge pages inside the buffer.
KATOK_API int katok_advise_huge_pages([[maybe_unused]] char* data, [[maybe_unused]] int64_t bytes) {
#if defined(MADV_HUGEPAGE)
  constexpr int64_t kHugePage = 2 << 20;
  const int64_t skipped = -reinterpret_cast<uintptr_t>(data) % kHugePage;
  if (bytes - skipped >= kHugePage) madvise(data + skipped, (bytes - skipped) / kHugePage * kHugePage, MADV_HUGEPAGE);
#endif
  return 0;
}
