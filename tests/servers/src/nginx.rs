//! nginx as a caching proxy.

use std::process::{Child, Command, Stdio};

use tempfile::TempDir;

use crate::{free_port, wait_until};

pub struct Nginx {
    process: Child,
    port: u16,
    folder: TempDir,
}

impl Nginx {
    /// Caches what `upstream` allows it to, and says what it did in `X-Nginx`.
    pub fn caching(upstream: &str) -> Self {
        let attempt = |_| {
            let (port, folder) = (free_port(), TempDir::new().unwrap());
            let settings = format!(
                "daemon off; master_process off; pid pid; events {{}}
                http {{
                    access_log off;
                    client_body_temp_path temp; proxy_temp_path temp;
                    fastcgi_temp_path temp; uwsgi_temp_path temp; scgi_temp_path temp;
                    proxy_cache_path cache keys_zone=pages:1m;
                    server {{
                        listen 127.0.0.1:{port};
                        location / {{
                            proxy_pass {upstream};
                            proxy_cache pages;
                            add_header X-Nginx $upstream_cache_status always;
                        }}
                    }}
                }}"
            );
            std::fs::write(folder.path().join("nginx.conf"), settings).unwrap();
            let path = std::env::var("PATH").unwrap_or_default() + ":/usr/sbin";
            let process = Command::new("nginx")
                .args(["-c", "nginx.conf", "-e", "log", "-p"])
                .arg(folder.path())
                .env("PATH", path)
                .stdin(Stdio::null())
                .spawn()
                .expect("nginx is not installed; `tests/run` installs it");
            let mut server = Self { process, port, folder };
            server.comes_up().then_some(server)
        };
        (0..5).find_map(attempt).expect("nginx exits at once")
    }

    /// It writes its id once it has the port, where whatever answers might be another's.
    fn comes_up(&mut self) -> bool {
        let mut is_up = false;
        wait_until("nginx is up or has exited", || {
            is_up = self.folder.path().join("pid").exists();
            is_up || self.process.try_wait().unwrap().is_some()
        });
        is_up
    }

    pub fn url(&self) -> String {
        format!("http://127.0.0.1:{}", self.port)
    }
}

impl Drop for Nginx {
    fn drop(&mut self) {
        // Fails only if it has exited already.
        let _ = self.process.kill();
        self.process.wait().unwrap();
    }
}
