//! What a failed test prints. Its reason follows each log, since a CI shows only the end of a long output.

use std::{cell::RefCell, panic, sync::Once};

thread_local! {
    static REASON: RefCell<String> = const { RefCell::new(String::new()) };
}

pub fn remember_panics() {
    static HOOK: Once = Once::new();
    HOOK.call_once(|| {
        let usual = panic::take_hook();
        panic::set_hook(Box::new(move |info| {
            REASON.set(info.to_string());
            usual(info);
        }));
    });
}

pub fn show_log(owner: &str, log: &str) {
    REASON.with_borrow(|reason| eprintln!("{owner}'s log:\n{log}\nThe test {reason:.2000}"));
}
