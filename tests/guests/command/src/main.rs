//! A plain program, which becomes a runner.

fn main() -> std::process::ExitCode {
    let arguments: Vec<String> = std::env::args().skip(1).collect();
    println!("arguments: {arguments:?}");
    match arguments.first().map(String::as_str) {
        Some("fail") => return std::process::ExitCode::FAILURE,
        Some("exit") => std::process::exit(0),
        Some("sleep") => std::thread::sleep(std::time::Duration::from_secs(25)),
        Some("copy") => _ = std::io::copy(&mut std::io::stdin(), &mut std::io::stdout()),
        _ => {}
    }
    std::process::ExitCode::SUCCESS
}
