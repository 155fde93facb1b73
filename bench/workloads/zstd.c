// libzstd compresses one text on its own worker threads; the result is checked by unpacking.
#include "text.h"
#include <zstd.h>

enum { LEVEL = 6, TEXT_SIZE = 16 << 20, JOB_SIZE = 2 << 20 };

static size_t checked(size_t result) {
    require(!ZSTD_isError(result), "libzstd to succeed");
    return result;
}

int main(int argc, char **argv) {
    char *text = allocate(TEXT_SIZE);
    generate_text(text, TEXT_SIZE);

    ZSTD_CCtx *context = ZSTD_createCCtx();
    require(context != NULL, "a compression context");
    checked(ZSTD_CCtx_setParameter(context, ZSTD_c_compressionLevel, LEVEL));
    checked(ZSTD_CCtx_setParameter(context, ZSTD_c_nbWorkers, thread_count(argc, argv)));
    checked(ZSTD_CCtx_setParameter(context, ZSTD_c_jobSize, JOB_SIZE));
    size_t capacity = ZSTD_compressBound(TEXT_SIZE);
    char *packed = allocate(capacity);
    size_t packed_size = checked(ZSTD_compress2(context, packed, capacity, text, TEXT_SIZE));
    ZSTD_freeCCtx(context);

    char *unpacked = allocate(TEXT_SIZE);
    size_t size = checked(ZSTD_decompress(unpacked, TEXT_SIZE, packed, packed_size));
    require(size == TEXT_SIZE && memcmp(text, unpacked, size) == 0, "the same text back");

    uint64_t checksum = mix_bytes(0, packed, packed_size);
    free(unpacked);
    free(packed);
    free(text);
    return print_checksum(checksum);
}
