// Accesses exact to the byte, the C library's as well, and memory that comes and goes.
#include "support.h"
#include <signal.h>
#include <sys/mman.h>

_Alignas(16) char bytes[32];

static void write_unaligned(void)
{
    ((volatile struct __attribute__((packed)) { long value; } *)(bytes + 5))->value = 1; // HERE
}

static void write_neighbours(void)
{
    ((volatile char *)bytes)[4] = 1;
    ((volatile char *)bytes)[fixed ? 13 : 12] = 1; // HERE
}

RACE(last_byte_of_unaligned_write, "bytes[12]") { in_turn(write_unaligned, write_neighbours); }

static volatile size_t length;
static volatile long sink;
static int function;

static void write_byte(void)
{
    bytes[12] = 0; // HERE
}

// Each call reaches byte `length - 1`, and no further.
static void call_library(void)
{
    char own[32] = "1111111111111111";
    switch (function) {
    case 0: sink = (long)memset(bytes, '1', length); break; // HERE
    case 1: sink = (long)memcpy(own, bytes, length); break; // HERE
    case 2: sink = (long)memmove(bytes, bytes + 16, length); break; // HERE
    case 3: sink = memcmp(own, bytes, length); break; // HERE
    case 4: sink = strnlen(bytes, length); break; // HERE
    case 5: sink = strncmp(own, bytes, length); break; // HERE
    case 6: sink = (long)memchr(bytes, 'x', length); break; // HERE
    case 7: sink = (long)strncpy(bytes, own, length); break; // HERE
    case 8: sink = snprintf(own, sizeof own, "%.*s", (int)length, bytes); break; // HERE
    case 9: sink = readlink("/proc/self/exe", bytes, length); break; // HERE
    }
}

// findings: 10
RACE(library_functions, "bytes[12]")
{
    length = fixed ? 12 : 13;
    for (function = 0; function < 10; function++) {
        memset(bytes, '1', 16);
        in_turn(write_byte, call_library);
    }
}

static void tell_time(void)
{
    time_t now = 0;
    struct tm own;
    CHECK(fixed ? gmtime_r(&now, &own) : gmtime(&now)); // HERE
}

static void tell_time_too(void)
{
    time_t now = 0;
    CHECK(gmtime(&now)); // HERE
}

RACE(shared_buffer_of_the_library, "") { in_turn(tell_time, tell_time_too); }

static volatile char *block;
static size_t size;

static void use_block(void)
{
    block[size - 1] = 1; // HERE
}

static void free_block(void)
{
    free((void *)block); // HERE
}

static void grow_block(void)
{
    CHECK(sink = (long)realloc((void *)block, 4 * size)); // HERE
}

static void unmap_block(void)
{
    munmap((void *)block, size); // HERE
}

static char *map(size_t size)
{
    char *start = mmap(NULL, size, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS | MAP_NORESERVE, -1, 0);
    CHECK(start != MAP_FAILED);
    return start;
}

// report: /events/0/action = "free"
// report: /location/size = 100
// report: /location/allocated/stack/1/function = "free_is_a_write"
RACE(free_is_a_write, "")
{
    block = malloc(size = 100);
    unless_joined(use_block, free_block);
}

// report: /location/size = 50000000
RACE(realloc_is_a_write, "")
{
    block = malloc(size = 50000000);
    unless_joined(use_block, grow_block);
}

// report: /location/kind = "mapping"
RACE(unmapping_a_vast_range_is_a_write, "")
{
    block = map(size = 256UL << 30);
    unless_joined(use_block, unmap_block);
    expect_peak_below(64);
}

static void *seen;

static void expect_same_place(volatile char *place)
{
    *place = 1;
    void *earlier = __atomic_exchange_n(&seen, (void *)place, __ATOMIC_RELAXED);
    CHECK(!earlier || earlier == place);
}

static void use_own_mapping(void)
{
    char *start = mmap((void *)block, 4096, PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
    expect_same_place(start);
    munmap(start, 4096);
}

CORRECT(mapping_is_reused)
{
    block = map(3 * 4096) + 4096;
    munmap((void *)block, 4096);
    in_turn(use_own_mapping, use_own_mapping);
}

static void use_and_free_block(void)
{
    expect_same_place(block);
    free_block();
}

static void allocate_and_use(void) { expect_same_place(malloc(size)); }

CORRECT(heap_block_is_reused)
{
    block = malloc(size = 20000);
    sink = (long)malloc(size);
    in_turn(use_and_free_block, allocate_and_use);
}

static _Thread_local volatile char own_byte;
static int departed;

static void use_stack_and_thread_local(void)
{
    volatile char local;
    expect_same_place(&local);
    own_byte++;
    __atomic_store_n(&departed, gettid(), __ATOMIC_RELAXED);
}

CORRECT(stack_and_thread_locals_are_reused)
{
    pthread_detach(start(use_stack_and_thread_local));
    for (int id; !(id = __atomic_load_n(&departed, __ATOMIC_RELAXED)) || !tgkill(getpid(), id, 0);)
        sched_yield();
    join(start(use_stack_and_thread_local));
}

// report: /location/kind = "thread-local"
RACE(thread_local_of_another_thread, "own_byte")
{
    block = &own_byte, size = 1;
    unless_joined(use_block, use_block);
}

// report: /location/kind = "stack"
RACE(local_of_another_thread, "lent")
{
    volatile char lent;
    block = &lent, size = 1;
    unless_joined(use_block, use_block);
}

static volatile int variant;
static int first_variant(void) { return 1; }
static int (*choose_variant(void))(void) { return variant ? NULL : first_variant; }
int chosen_at_load_time(void) __attribute__((ifunc("choose_variant")));

CORRECT(resolver_reads_memory_before_start_up) { CHECK(chosen_at_load_time() == 1); }

static struct { volatile int flags; } first_handle, second_handle;

OPAQUE static void set_flag(volatile int *flags)
{
    *flags = 1; // HERE
}

static void set_both_flags(void) { set_flag(&first_handle.flags), set_flag(&second_handle.flags); }

// report: /count = 2
RACE(one_field_of_two_objects_is_one_bug, "flags") { unless_joined(set_both_flags, set_both_flags); }

static void on_fault(int signal)
{
    expect_peak_below(64);
    _exit(signal != SIGSEGV);
}

static void clear_without_end(void)
{
    static volatile size_t wild = (size_t)1 << 44;
    char *pages = mmap(NULL, 4096, PROT_NONE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
    signal(SIGSEGV, on_fault);
    memset(pages, 0, wild);
    CHECK(false);
}

CORRECT(wild_size_crashes_at_once) { join(start(clear_without_end)); }

static long *volatile published;

static void publish_zeroed(void)
{
    __atomic_store_n(&published, calloc(4, sizeof(long)), __ATOMIC_RELAXED); // HERE
}

static void publish_filled(void)
{
    long *block = calloc(4, sizeof(long));
    block[1] = 7; // HERE
    __atomic_store_n(&published, block, __ATOMIC_RELAXED);
}

static void read_published(void)
{
    message = __atomic_load_n(&published, __ATOMIC_RELAXED)[1]; // HERE
}

// report: /events/1/action = "write"
// report: /events/1/stack/0/function = "calloc"
RACE(calloc_is_a_write, "") { unless_joined(publish_zeroed, read_published); }

// report: /events/1/stack/0/function = "publish_filled"
RACE(write_after_calloc_keeps_its_line, "") { unless_joined(publish_filled, read_published); }
