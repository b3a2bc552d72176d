//! The check of the config file that `sam build` and the CDK construct run. It is in this crate so
//! that it builds in seconds.

use std::path::Path;
use std::process::ExitCode;

use postern_policy::config::Config;

fn main() -> ExitCode {
    let Some(file) = std::env::args_os().nth(1) else {
        eprintln!("usage: postern-check-config FILE");
        return ExitCode::from(2);
    };
    match Config::check_for_aws(Path::new(&file), |warning| eprintln!("warning: {warning}")) {
        Ok(settings) => {
            println!("{settings}");
            ExitCode::SUCCESS
        }
        Err(error) => {
            eprintln!("error: {error}");
            ExitCode::FAILURE
        }
    }
}
