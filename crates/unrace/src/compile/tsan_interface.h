/* The annotations that unrace shares with ThreadSanitizer, for a compiler without this header. */
#ifndef UNRACE_TSAN_INTERFACE_H
#define UNRACE_TSAN_INTERFACE_H

#ifdef __cplusplus
extern "C" {
#endif

/* What precedes a release happens before what follows a later acquire of the same key. */
void __tsan_release(void *key);
void __tsan_acquire(void *key);

/* Flags of a home-made mutex, and of one operation on it. */
enum {
    __tsan_mutex_linker_init = 0x001,
    __tsan_mutex_write_reentrant = 0x002,
    __tsan_mutex_read_reentrant = 0x004,
    __tsan_mutex_read_lock = 0x008,
    __tsan_mutex_try_lock = 0x010,
    __tsan_mutex_try_read_lock = 0x018,
    __tsan_mutex_try_lock_failed = 0x020,
    __tsan_mutex_try_read_lock_failed = 0x038,
    __tsan_mutex_recursive_lock = 0x040,
    __tsan_mutex_recursive_unlock = 0x080,
    __tsan_mutex_not_static = 0x100
};

void __tsan_mutex_create(void *mutex, unsigned flags);
void __tsan_mutex_destroy(void *mutex, unsigned flags);

/* Each pair brackets the code of one operation. */
void __tsan_mutex_pre_lock(void *mutex, unsigned flags);
void __tsan_mutex_post_lock(void *mutex, unsigned flags, int depth);
int __tsan_mutex_pre_unlock(void *mutex, unsigned flags);
void __tsan_mutex_post_unlock(void *mutex, unsigned flags);
void __tsan_mutex_pre_signal(void *mutex, unsigned flags);
void __tsan_mutex_post_signal(void *mutex, unsigned flags);
void __tsan_mutex_pre_divert(void *mutex, unsigned flags);
void __tsan_mutex_post_divert(void *mutex, unsigned flags);

/* Lets a library that is not watched tell of the accesses to its objects. */
void *__tsan_external_register_tag(const char *kind);
void __tsan_external_register_header(void *tag, const char *heading);
void __tsan_external_assign_tag(void *object, void *tag);
void __tsan_external_read(void *object, void *caller, void *tag);
void __tsan_external_write(void *object, void *caller, void *tag);

/* A switch orders the two fibers, unless it has this flag. */
enum { __tsan_switch_to_fiber_no_sync = 1 };

void *__tsan_create_fiber(unsigned flags);
void __tsan_destroy_fiber(void *fiber);
void *__tsan_get_current_fiber(void);
void __tsan_set_fiber_name(void *fiber, const char *name);
void __tsan_switch_to_fiber(void *fiber, unsigned flags);

#ifdef __cplusplus
}
#endif

#endif
