//! Opens the person's browser.

use std::thread;

use crate::files::variable;
use crate::terminal;

/// Whether a browser would open in front of the person, who may be elsewhere over SSH.
pub fn is_available() -> bool {
    let has_screen = cfg!(any(target_os = "macos", windows))
        || ["DISPLAY", "WAYLAND_DISPLAY", "WSL_DISTRO_NAME"].into_iter().any(is_set);
    let is_remote = is_set("SSH_CONNECTION") || is_set("SSH_TTY");
    (is_set("BROWSER") || (has_screen && !is_remote)) && webbrowser::Browser::is_available()
}

pub fn open(url: String) {
    // A text-mode browser does not return until the person leaves it.
    thread::spawn(move || {
        if webbrowser::open(&url).is_err() {
            terminal::note("No browser opened. Open the address yourself.");
        }
    });
}

fn is_set(name: &str) -> bool {
    variable(name).is_some()
}
