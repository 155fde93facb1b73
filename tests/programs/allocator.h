// An allocator that hands the block freed last to whichever thread asks next.
#include <stddef.h>
#include <string.h>

enum { SMALL = 64 };
typedef struct Header {
    size_t size;
    struct Header *next;
} Header;

static _Alignas(16) char arena[1 << 24];
static size_t used;
static Header *unused_blocks;
static char is_locked;

static void lock(void)
{
    while (__atomic_test_and_set(&is_locked, __ATOMIC_ACQUIRE)) {
    }
}

static void unlock(void) { __atomic_clear(&is_locked, __ATOMIC_RELEASE); }

static void *allocate(size_t size)
{
    size = size < SMALL ? SMALL : (size + 15) / 16 * 16;
    lock();
    Header *header = size == SMALL ? unused_blocks : NULL;
    if (header) {
        unused_blocks = header->next;
    } else {
        header = (Header *)(arena + used);
        header->size = size;
        used += sizeof *header + size;
    }
    unlock();
    return header + 1;
}

void *malloc(size_t size) { return allocate(size); }
void *calloc(size_t count, size_t size) { return memset(allocate(count * size), 0, count * size); }
size_t malloc_usable_size(void *block) { return ((Header *)block)[-1].size; }

void free(void *block)
{
    if (block && malloc_usable_size(block) == SMALL) {
        lock();
        ((Header *)block)[-1].next = unused_blocks;
        unused_blocks = (Header *)block - 1;
        unlock();
    }
}

void *realloc(void *old, size_t size)
{
    size_t room = old ? malloc_usable_size(old) : 0;
    return old && size <= room ? old : memcpy(allocate(size), old ? old : arena, room);
}
