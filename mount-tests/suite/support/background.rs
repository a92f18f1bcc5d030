//! A process that holds something for a test, such as a lease or a mapping, which safe Rust cannot.

use std::io::{BufRead, BufReader};
use std::process::{Child, Command, Stdio};

use super::Rig;

/// The process ends when this is dropped.
pub struct Background(Child);

impl Background {
    /// Runs a script in the rig's directory. Returns once its last line has run, and leaves the process waiting.
    pub fn python(rig: &Rig, script: &str) -> Self {
        let script = format!("{script}\nimport sys\nprint('ready', flush=True)\nsys.stdin.read()");
        let mut command = Command::new("python3");
        command.args(["-c", &script]).current_dir(&rig.dir).stdin(Stdio::piped()).stdout(Stdio::piped());
        let mut process = Self(command.spawn().unwrap());

        let mut line = String::new();
        BufReader::new(process.0.stdout.as_mut().unwrap()).read_line(&mut line).unwrap();
        assert_eq!(line, "ready\n", "{script}");
        process
    }

    pub fn id(&self) -> u32 {
        self.0.id()
    }
}

impl Drop for Background {
    fn drop(&mut self) {
        // `wait` closes the standard input first, which ends the script.
        let _ = self.0.wait();
    }
}
