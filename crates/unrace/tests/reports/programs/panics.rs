use unrace_plugin::{Event, Host, Plugin};

struct Panics;

impl Plugin for Panics {
    const NAME: &std::ffi::CStr = c"panics";

    fn start(host: &mut Host, argument: &str) -> Result<Self, String> {
        assert!(argument.is_empty(), "too early");
        host.watch_function("restock");
        Ok(Self)
    }

    fn thread_start(&mut self, host: &mut Host, event: &Event) {
        *host.thread_data::<String>(event.thread) += "kept";
    }

    fn after_call(&mut self, host: &mut Host, event: &Event) {
        let function = host.stack(event).remove(0).function;
        panic!("{} in {function}", host.thread_data::<String>(event.thread));
    }

    fn finish(&mut self, host: &mut Host) {
        host.print("called after its panic");
    }
}

unrace_plugin::export!(Panics);
