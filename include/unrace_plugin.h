// The interface between unrace and a plug-in: a shared library that defines `unrace_plugin`.
//
//     #include "unrace_plugin.h"
//     static void hello(struct unrace_host *host, const struct unrace_event *event)
//     {
//         unrace_printf(host, "thread %u starts", event->thread);
//     }
//     UNRACE_PLUGIN(.name = "hello", .thread_start = hello);
//
//     cc -shared -fPIC hello.c -o hello.so && unrace run --plugin hello.so -- ./program
//
// Callbacks run in the tested process, one at a time, and what they do is not watched. The program
// may hold any lock meanwhile: so start no thread, and prefer the host's `allocate` and `print` to
// malloc and stdio. No exception or jump may leave a callback.
//
// A later ABI only adds: members at the end of `unrace_host` and `unrace_plugin`, and values to the
// enums. Ignore the values that you do not know. A plug-in keeps working with every later unrace.
#ifndef UNRACE_PLUGIN_H
#define UNRACE_PLUGIN_H

#include <stdarg.h>
#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>
#include <stdio.h>

#define UNRACE_PLUGIN_ABI 1

enum unrace_kind {
    // before_access and after_access, with `address` and `size`
    UNRACE_READ = 1,
    UNRACE_WRITE = 2,
    // after_access only
    UNRACE_ATOMIC_LOAD = 3,
    UNRACE_ATOMIC_STORE = 4,
    UNRACE_ATOMIC_UPDATE = 5,

    // memory, with `address` and `size`
    UNRACE_FRESH = 10, // has been handed out anew, and has no past
    UNRACE_FREE = 11,  // is about to be given back

    // before_sync, with `object`, and `address` or `other_thread`
    UNRACE_ATTEMPT = 20, // a call that may wait, or fail
    UNRACE_BLOCK = 21,   // it must wait, without a time limit
    UNRACE_UNLOCK = 22,
    UNRACE_RELEASE = 23, // a post, a signal, an arrival
    UNRACE_SPAWN = 24,
    UNRACE_DESTROY = 25,

    // after_sync, likewise
    UNRACE_LOCK = 30,
    UNRACE_TRY_LOCK = 31, // took the lock, by a call that would not have waited for ever
    UNRACE_ACQUIRE = 32,  // a wait has ended
    UNRACE_JOIN = 33,
    UNRACE_CREATE = 34,
    UNRACE_FENCE = 35,

    UNRACE_THREAD_START = 40,
    UNRACE_THREAD_END = 41,

    // before_call and after_call, with `function`
    UNRACE_CALL = 50,   // with `arguments`
    UNRACE_RETURN = 51, // with `result`
    UNRACE_UNWIND = 52, // an exception, a longjmp or a cancellation has ended the call

    // transaction. Each start is ended by one of the others.
    UNRACE_TRANSACTION_START = 60,
    UNRACE_TRANSACTION_COMMIT = 61,
    UNRACE_TRANSACTION_ABORT = 62,  // rolled back, to be tried again
    UNRACE_TRANSACTION_CANCEL = 63, // rolled back by __transaction_cancel
};

enum unrace_object {
    UNRACE_OTHER_OBJECT = 0, // a pipe, a signal, an annotation, or not known; `address` may be made up
    UNRACE_EXCLUSIVE_LOCK = 1,
    UNRACE_SHARED_LOCK = 2,
    UNRACE_CONDITION = 3,
    UNRACE_SEMAPHORE = 4,
    UNRACE_BARRIER = 5,
    UNRACE_FUTEX = 6,
    UNRACE_THREAD = 7,
};

// Copy it to keep it: its stack stays valid. Members that its kind does not use are zero.
struct unrace_event {
    uint32_t kind;   // enum unrace_kind
    uint32_t thread; // the number in reports; never reused
    uint32_t stack;  // equal numbers are equal stacks
    uint32_t object; // enum unrace_object
    uint64_t address;
    uint64_t size;
    uint32_t other_thread;
    uint32_t function;     // from watch_function
    uint64_t arguments[6]; // as declared, `this` first; signed ones are extended with their sign
    uint64_t result;
    uint32_t order; // of an atomic or a fence: __ATOMIC_RELAXED to __ATOMIC_SEQ_CST
    uint32_t reserved[7];
};

// A string that is not known is empty. Strings last as long as the process.
struct unrace_frame {
    const char *function;
    const char *file;
    uint32_t line;
};

enum unrace_type { UNRACE_OTHER_TYPE = 0, UNRACE_SIGNED = 1, UNRACE_UNSIGNED = 2, UNRACE_FLOAT = 3 };

struct unrace_variable {
    uint64_t address;
    uint64_t size;
    uint32_t type; // enum unrace_type; a pointer is unsigned
};

enum unrace_bug {
    UNRACE_ASSERTION = 0,
    UNRACE_DATA_RACE = 1,
    UNRACE_LOCK_ORDER = 2,
    UNRACE_ATOMICITY = 3,
    UNRACE_MISUSE = 4,
    UNRACE_DEADLOCK = 5, // ends the process
};

enum unrace_certainty { UNRACE_OBSERVED = 0, UNRACE_PREDICTED = 1, UNRACE_SUSPECTED = 2 };

struct unrace_finding {
    uint32_t kind;       // enum unrace_bug
    uint32_t certainty;  // enum unrace_certainty
    const char *message; // what is wrong, as one clause; or NULL
    uint64_t address;    // of the variable that it is about; or 0
    const struct unrace_event *events;
    size_t event_count;
};

// One for each --plugin, in each process. Use it in callbacks only.
struct unrace_host {
    void *data; // the plug-in's own; NULL at first

    // Prints each line of `text` after the plug-in's name.
    void (*print)(struct unrace_host *, const char *text);
    void (*report)(struct unrace_host *, const struct unrace_finding *);
    // No more callbacks will come. In `start`, the run ends with status 2; later, it is incomplete.
    void (*fail)(struct unrace_host *, const char *reason);

    // In `start` only. Asks for the calls of a function, and returns the number that they will have.
    uint32_t (*watch_function)(struct unrace_host *, const char *name);
    // A global or static variable, or a part of one: `shop::stock.shelves[2]`. Returns NULL, or why
    // there is none.
    const char *(*find_variable)(struct unrace_host *, const char *name, struct unrace_variable *);
    // False if not all of the memory can be read.
    bool (*read)(struct unrace_host *, uint64_t address, void *buffer, size_t size);
    // Depth 0 is innermost. False past the outermost frame.
    bool (*frame)(struct unrace_host *, uint32_t stack, size_t depth, struct unrace_frame *);
    // A pointer for the plug-in to keep for a thread: NULL at first, and gone after `thread_end`.
    void **(*thread_data)(struct unrace_host *, uint32_t thread);

    // Memory that is safe to get at any moment, or NULL. It is not zeroed. It is aligned for any type
    // of that size, to at most 4096 bytes.
    void *(*allocate)(size_t size);
    void (*deallocate)(void *block, size_t size);
};

typedef void unrace_callback(struct unrace_host *, const struct unrace_event *);

// Any callback may be NULL.
struct unrace_plugin {
    uint32_t abi;
    const char *name; // the `analyser` of its findings

    // Before any watched code runs; again in the child of a fork, with a new host. `argument` is
    // what follows `=` in --plugin, or empty.
    void (*start)(struct unrace_host *, const char *argument);
    unrace_callback *before_access;
    // When the thread next does something, or another is about to overwrite or free the memory.
    unrace_callback *after_access;
    unrace_callback *memory;
    unrace_callback *before_sync;
    unrace_callback *after_sync;
    unrace_callback *thread_start;
    unrace_callback *thread_end;
    unrace_callback *before_call;
    unrace_callback *after_call;
    unrace_callback *transaction;
    // The process exits. Destructors have run, the plug-in's own too.
    void (*finish)(struct unrace_host *);
};

#ifdef __cplusplus
#define UNRACE_LINKAGE extern "C"
#else
#define UNRACE_LINKAGE
#endif

// Defines the plug-in, from initialisers for the members after `abi`.
#define UNRACE_PLUGIN(...)                                                                           \
    UNRACE_LINKAGE __attribute__((visibility("default"))) const struct unrace_plugin unrace_plugin = \
        {.abi = UNRACE_PLUGIN_ABI, __VA_ARGS__}

// Prints at most 1023 bytes.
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
