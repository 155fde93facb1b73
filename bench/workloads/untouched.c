// Children in turn map a sparse file of the given number of bytes, add to its first and last word,
// and unmap it. The last one stops at a checkpoint before it unmaps, and the parent at the end.
#define _GNU_SOURCE
#include "team.h"

enum { CHILDREN = 100 };

static uint64_t visit(int file, size_t size, int has_checkpoint) {
    uint64_t *words = mmap(NULL, size, PROT_READ | PROT_WRITE, MAP_SHARED, file, 0);
    require(words != MAP_FAILED, "a mapping");
    uint64_t first = ++words[0], last = ++words[size / sizeof *words - 1];
    if (has_checkpoint)
        checkpoint();
    munmap(words, size);
    return mix(mix(0, first), last);
}

int main(int argc, char **argv) {
    size_t size = argc == 2 ? strtoull(argv[1], NULL, 10) : 0;
    require(size >= 16, "a size of 16 bytes or more");
    int file = memfd_create("sparse", 0);
    require(ftruncate(file, size) == 0, "a file in memory");
    for (int i = 1; i <= CHILDREN; i++) {
        pid_t child = fork();
        require(child >= 0, "a new process");
        if (child == 0) {
            visit(file, size, i == CHILDREN);
            exit(0);
        }
        wait_for_success(child);
    }
    return print_checksum(visit(file, size, 1));
}
