// Workers take blocks of text from a queue, compress each with libbz2, and check it by unpacking.
#include "text.h"
#include <bzlib.h>

enum { LEVEL = 5, BLOCK_SIZE = LEVEL * 100000 - 100, BLOCKS = 8 };

struct queue {
    pthread_mutex_t lock;
    char *next;
    char *end;
};

static char *take_block(struct queue *queue) {
    char *block = NULL;
    pthread_mutex_lock(&queue->lock);
    if (queue->next < queue->end) {
        block = queue->next;
        queue->next += BLOCK_SIZE;
    }
    pthread_mutex_unlock(&queue->lock);
    return block;
}

static uint64_t compress_blocks(const struct worker *worker) {
    char *packed = allocate(BLOCK_SIZE);
    char *unpacked = allocate(BLOCK_SIZE);
    uint64_t checksum = 0;
    for (char *block; (block = take_block(worker->shared));) {
        unsigned packed_size = BLOCK_SIZE, size = BLOCK_SIZE;
        int status = BZ2_bzBuffToBuffCompress(packed, &packed_size, block, size, LEVEL, 0, 0);
        require(status == BZ_OK, "the block to compress");
        status = BZ2_bzBuffToBuffDecompress(unpacked, &size, packed, packed_size, 0, 0);
        require(status == BZ_OK && size == BLOCK_SIZE && memcmp(block, unpacked, size) == 0,
                "the same block back");
        checksum += mix_bytes(0, packed, packed_size);
    }
    free(unpacked);
    free(packed);
    return checksum;
}

int main(int argc, char **argv) {
    char *text = allocate(BLOCKS * BLOCK_SIZE);
    generate_text(text, BLOCKS * BLOCK_SIZE);
    struct queue queue = {PTHREAD_MUTEX_INITIALIZER, text, text + BLOCKS * BLOCK_SIZE};
    uint64_t checksum = run_workers(thread_count(argc, argv), compress_blocks, &queue);
    free(text);
    return print_checksum(checksum);
}
