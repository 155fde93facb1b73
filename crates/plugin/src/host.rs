use crate::{Bug, Certainty, Event, Variable, abi};
use std::any::Any;
use std::ffi::{CStr, CString, c_char};
use std::ptr;

/// What unrace does for a plug-in.
pub struct Host(pub(crate) *mut abi::Host);

pub struct Finding<'a> {
    pub kind: Bug,
    pub certainty: Certainty,
    /// What is wrong, as one clause.
    pub message: &'a str,
    /// Of the variable that it is about.
    pub address: Option<u64>,
    pub events: &'a [Event],
}

/// What is not known is empty, or zero.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Frame {
    pub function: String,
    pub file: String,
    pub line: u32,
}

/// One value of each type.
type ThreadData = Vec<Box<dyn Any + Send>>;

// A `Host` exists only during a callback, which is when its pointer may be used.
impl Host {
    /// Prints each line after the plug-in's name.
    pub fn print(&mut self, text: &str) {
        // SAFETY: a live host, and a string.
        unsafe { ((*self.0).print)(self.0, to_c(text).as_ptr()) }
    }

    pub fn report(&mut self, finding: &Finding) {
        let message = to_c(finding.message);
        let finding = abi::Finding {
            kind: finding.kind,
            certainty: finding.certainty,
            message: message.as_ptr(),
            address: finding.address.unwrap_or(0),
            events: finding.events.as_ptr().cast(),
            event_count: finding.events.len(),
        };
        // SAFETY: a live host; an `Event` is an `abi::Event`.
        unsafe { ((*self.0).report)(self.0, &finding) }
    }

    /// No more callbacks will come, and the run is incomplete.
    pub fn fail(&mut self, reason: &str) {
        // SAFETY: a live host, and a string.
        unsafe { ((*self.0).fail)(self.0, to_c(reason).as_ptr()) }
    }

    /// In `start` only. Asks for the calls of a function, and returns their events' `function`.
    pub fn watch_function(&mut self, name: &str) -> u32 {
        // SAFETY: a live host, and a string.
        unsafe { ((*self.0).watch_function)(self.0, to_c(name).as_ptr()) }
    }

    /// A global or static variable, or a part of one: `shop::stock.shelves[2]`.
    pub fn find_variable(&mut self, name: &str) -> Result<Variable, String> {
        let mut variable = Variable::default();
        // SAFETY: a live host, which returns null or a string.
        unsafe {
            let error = ((*self.0).find_variable)(self.0, to_c(name).as_ptr(), &mut variable);
            if error.is_null() { Ok(variable) } else { Err(from_c(error)) }
        }
    }

    /// Fills `buffer` from the program's memory, unless some of that cannot be read.
    pub fn read<'a>(&mut self, address: u64, buffer: &'a mut [u8]) -> Option<&'a [u8]> {
        // SAFETY: a live host, which writes within the buffer.
        unsafe { ((*self.0).read)(self.0, address, buffer.as_mut_ptr().cast(), buffer.len()) }
            .then_some(buffer)
    }

    /// Innermost first.
    pub fn stack(&mut self, event: &Event) -> Vec<Frame> {
        let mut frame = abi::Frame { function: ptr::null(), file: ptr::null(), line: 0 };
        // SAFETY: a live host, which gives two strings where it gives a frame.
        let at = |depth| unsafe {
            ((*self.0).frame)(self.0, event.stack, depth, &mut frame).then(|| Frame {
                function: from_c(frame.function),
                file: from_c(frame.file),
                line: frame.line,
            })
        };
        (0..).map_while(at).collect()
    }

    /// The thread's own value of type `T`, which is dropped after its `thread_end`.
    pub fn thread_data<T: Default + Send + 'static>(&mut self, thread: u32) -> &mut T {
        // SAFETY: a live host, whose pointers only this crate sets. `self` stays borrowed.
        let values = unsafe {
            let slot = ((*self.0).thread_data)(self.0, thread);
            if (*slot).is_null() {
                *slot = Box::into_raw(Box::<ThreadData>::default()).cast();
            }
            &mut *(*slot).cast::<ThreadData>()
        };
        if !values.iter().any(|value| value.is::<T>()) {
            values.push(Box::new(T::default()));
        }
        values.iter_mut().find_map(|value| value.downcast_mut()).expect("it has been added")
    }

    pub(crate) fn drop_thread_data(&mut self, thread: u32) {
        // SAFETY: as in `thread_data`.
        unsafe {
            let values = ((*self.0).thread_data)(self.0, thread).replace(ptr::null_mut());
            if !values.is_null() {
                drop(Box::from_raw(values.cast::<ThreadData>()));
            }
        }
    }
}

fn to_c(text: &str) -> CString {
    CString::new(text.replace('\0', "\\0")).expect("it has no zeros")
}

/// # Safety
/// `text` must be a C string.
pub(crate) unsafe fn from_c(text: *const c_char) -> String {
    // SAFETY: the caller's promise.
    unsafe { CStr::from_ptr(text) }.to_string_lossy().into_owned()
}
