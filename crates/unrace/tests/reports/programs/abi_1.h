// unrace_plugin.h as ABI 1 was released, without its comments. Never change it.
#ifndef UNRACE_PLUGIN_H
#define UNRACE_PLUGIN_H
#include <stdarg.h>
#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>
#include <stdio.h>
#define UNRACE_PLUGIN_ABI 1
enum unrace_kind { UNRACE_READ = 1, UNRACE_WRITE = 2, UNRACE_ATOMIC_LOAD = 3, UNRACE_ATOMIC_STORE = 4,
    UNRACE_ATOMIC_UPDATE = 5, UNRACE_FRESH = 10, UNRACE_FREE = 11, UNRACE_ATTEMPT = 20, UNRACE_BLOCK = 21,
    UNRACE_UNLOCK = 22, UNRACE_RELEASE = 23, UNRACE_SPAWN = 24, UNRACE_DESTROY = 25, UNRACE_LOCK = 30,
    UNRACE_TRY_LOCK = 31, UNRACE_ACQUIRE = 32, UNRACE_JOIN = 33, UNRACE_CREATE = 34, UNRACE_FENCE = 35,
    UNRACE_THREAD_START = 40, UNRACE_THREAD_END = 41, UNRACE_CALL = 50, UNRACE_RETURN = 51, UNRACE_UNWIND =
    52, UNRACE_TRANSACTION_START = 60, UNRACE_TRANSACTION_COMMIT = 61, UNRACE_TRANSACTION_ABORT = 62,
    UNRACE_TRANSACTION_CANCEL = 63, };
enum unrace_object { UNRACE_OTHER_OBJECT = 0, UNRACE_EXCLUSIVE_LOCK = 1, UNRACE_SHARED_LOCK = 2,
    UNRACE_CONDITION = 3, UNRACE_SEMAPHORE = 4, UNRACE_BARRIER = 5, UNRACE_FUTEX = 6, UNRACE_THREAD = 7, };
struct unrace_event { uint32_t kind; uint32_t thread; uint32_t stack; uint32_t object; uint64_t address;
    uint64_t size; uint32_t other_thread; uint32_t function; uint64_t arguments[6]; uint64_t result; uint32_t
    order; uint32_t reserved[7]; };
struct unrace_frame { const char *function; const char *file; uint32_t line; };
enum unrace_type { UNRACE_OTHER_TYPE = 0, UNRACE_SIGNED = 1, UNRACE_UNSIGNED = 2, UNRACE_FLOAT = 3 };
struct unrace_variable { uint64_t address; uint64_t size; uint32_t type; };
enum unrace_bug { UNRACE_ASSERTION = 0, UNRACE_DATA_RACE = 1, UNRACE_LOCK_ORDER = 2, UNRACE_ATOMICITY = 3,
    UNRACE_MISUSE = 4, UNRACE_DEADLOCK = 5, };
enum unrace_certainty { UNRACE_OBSERVED = 0, UNRACE_PREDICTED = 1, UNRACE_SUSPECTED = 2 };
struct unrace_finding { uint32_t kind; uint32_t certainty; const char *message; uint64_t address; const struct
    unrace_event *events; size_t event_count; };
struct unrace_host { void *data; void (*print)(struct unrace_host *, const char *text); void (*report)(struct
    unrace_host *, const struct unrace_finding *); void (*fail)(struct unrace_host *, const char *reason);
    uint32_t (*watch_function)(struct unrace_host *, const char *name); const char *(*find_variable)(struct
    unrace_host *, const char *name, struct unrace_variable *); bool (*read)(struct unrace_host *, uint64_t
    address, void *buffer, size_t size); bool (*frame)(struct unrace_host *, uint32_t stack, size_t depth,
    struct unrace_frame *); void **(*thread_data)(struct unrace_host *, uint32_t thread); void
    *(*allocate)(size_t size); void (*deallocate)(void *block, size_t size); };
typedef void unrace_callback(struct unrace_host *, const struct unrace_event *);
struct unrace_plugin { uint32_t abi; const char *name; void (*start)(struct unrace_host *, const char
    *argument); unrace_callback *before_access; unrace_callback *after_access; unrace_callback *memory;
    unrace_callback *before_sync; unrace_callback *after_sync; unrace_callback *thread_start; unrace_callback
    *thread_end; unrace_callback *before_call; unrace_callback *after_call; unrace_callback *transaction; void
    (*finish)(struct unrace_host *); };
#ifdef __cplusplus
#define UNRACE_LINKAGE extern "C"
#else
#define UNRACE_LINKAGE
#endif
#define UNRACE_PLUGIN(...)                                                                           \
    UNRACE_LINKAGE __attribute__((visibility("default"))) const struct unrace_plugin unrace_plugin = \
        {.abi = UNRACE_PLUGIN_ABI, __VA_ARGS__}
__attribute__((format(printf, 2, 3))) static inline void unrace_printf(struct unrace_host *host,
                                                                       const char *format, ...)
{
    char text[1024];
    va_list values;
    va_start(values, format);
    vsnprintf(text, sizeof text, format, values);
    va_end(values);
    host->print(host, text);
}
#endif
