//! Lets macOS link the extension without libpython.

fn main() {
    pyo3_build_config::add_extension_module_link_args();
}
