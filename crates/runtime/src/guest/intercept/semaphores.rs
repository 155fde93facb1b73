//! POSIX semaphores and barriers.

use super::{c_string, files, intercept, on_success};
use crate::base::kernel::PAGE;
use crate::guest::caller::Caller;
use crate::guest::deadlocks::waiting;
use crate::guest::shared::{Object, mappings};
use crate::guest::sync::locks;
use crate::guest::sync::names::Path;
use crate::guest::sync::waits::{self, with_semaphore};
use crate::guest::{memory, stream, thread};
use core::ffi::{c_int, c_uint};
use unrace_detect::sync::Semaphore;
use unrace_model::{Operation, Target};

fn target(semaphore: usize) -> Target {
    Target::Semaphore(stream::address(semaphore))
}

fn take(caller: Caller, semaphore: usize, real: impl FnOnce() -> c_int) -> c_int {
    stream::tell(caller, || Operation::Attempt(target(semaphore)));
    on_success(real(), || {
        waits::took_semaphore(semaphore, || count_of(semaphore));
        stream::tell(caller, || Operation::Acquire(target(semaphore)));
    })
}

fn count_of(semaphore: usize) -> u32 {
    let mut count = 0;
    // SAFETY: the program has just used the semaphore.
    unsafe { sem_getvalue::real(semaphore, &mut count) };
    count as u32
}

const SEMAPHORES: &[u8] = b"/dev/shm/sem.";

intercept! { |real, caller|
    fn sem_init(semaphore: usize, is_shared: c_int, count: c_uint) -> c_int {
        on_success(real(), || with_semaphore(semaphore, |state, _| *state = Semaphore::new(count)))
    }

    fn sem_open(name: usize, flags: c_int, mode: c_uint, count: c_uint) -> usize {
        let semaphore = files::opening(Path::under(SEMAPHORES, name), flags, real);
        if semaphore != 0 && thread::enter(|_| mappings::count_opens(semaphore, 1)) == Some(false) {
            // SAFETY: the library has just accepted the name.
            let object = || Some((Object::of_semaphore(semaphore, unsafe { c_string(name) }), 0));
            memory::mapped(caller, semaphore, PAGE, object);
        }
        semaphore
    }

    fn sem_unlink(name: usize) -> c_int {
        files::removing(Path::under(SEMAPHORES, name), real)
    }

    fn sem_close(semaphore: usize) -> c_int {
        let is_last = |_: &mut _| mappings::find(semaphore).is_some_and(|(mapping, _)| mapping.description.object.is_semaphore())
            && !mappings::count_opens(semaphore, -1);
        if thread::enter(is_last) == Some(true) {
            memory::unmapping(caller, semaphore, PAGE);
        }
        real()
    }

    fn sem_post(semaphore: usize) -> c_int {
        stream::tell(caller, || Operation::Release(target(semaphore)));
        with_semaphore(semaphore, Semaphore::post);
        real()
    }

    fn sem_wait(semaphore: usize) -> c_int {
        take(caller, semaphore, || waiting::wait_for(caller, target(semaphore), real))
    }

    fn sem_trywait(semaphore: usize) -> c_int {
        take(caller, semaphore, real)
    }

    fn sem_timedwait(semaphore: usize, deadline: usize) -> c_int {
        take(caller, semaphore, real)
    }

    fn sem_clockwait(semaphore: usize, clock: c_int, deadline: usize) -> c_int {
        take(caller, semaphore, real)
    }

    fn sem_getvalue(semaphore: usize, count: *mut c_int) -> c_int {
        on_success(real(), || with_semaphore(semaphore, |state, clock| state.inspect(clock)))
    }

    fn pthread_barrier_init(barrier: usize, attributes: usize, size: c_uint) -> c_int {
        on_success(real(), || {
            locks::created(caller, barrier);
            waits::barrier_created(barrier, size as usize);
        })
    }

    fn pthread_barrier_destroy(barrier: usize) -> c_int {
        on_success(real(), || locks::destroyed(caller, barrier))
    }

    fn pthread_barrier_wait(barrier: usize) -> c_int {
        let target = Target::Barrier(stream::address(barrier));
        locks::used(caller, barrier);
        stream::tell(caller, || Operation::Release(target));
        let result = waits::pass_barrier(barrier, || waiting::wait_for(caller, target, real));
        stream::tell(caller, || Operation::Acquire(target));
        result
    }
}
