//! A service in a container, through the API of Docker or Podman.
//!
//! Its first process is this program, mounted in with its own libraries, so any image will do.

use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use bollard::errors::Error::DockerResponseServerError as Refusal;
use bollard::models::{ContainerCreateBody, HealthConfig, HostConfig, HostConfigLogConfig, Mount, MountType};
use bollard::query_parameters::{CreateContainerOptions, RemoveContainerOptions};
use bollard::{API_DEFAULT_VERSION, Docker};
use futures::future::LocalBoxFuture;
use futures::{FutureExt, StreamExt};
use tokio::sync::OnceCell;
use tokio::time::{Instant, sleep};

use super::{Job, PATIENCE, Unfit};
use crate::init::RUN;

const INSIDE: &str = "/.bifrost";
/// What images need to set themselves up as root, and then become somebody else.
const CAPABILITIES: [&str; 7] =
    ["CHOWN", "DAC_OVERRIDE", "FOWNER", "KILL", "NET_BIND_SERVICE", "SETGID", "SETUID"];

pub fn name(job: &Job) -> String {
    format!("bifrost-{}", job.id)
}

/// Completes the job with the image's command and the engine's warnings. The future ends when the container does.
pub async fn start(job: &mut Job, door: &Path) -> Result<LocalBoxFuture<'static, String>> {
    let (engine, name) = (engine()?, name(job));
    let image = job.program.service.image.clone().unwrap_or_default();
    let config = match engine.inspect_image(&image).await {
        Err(Refusal { status_code: 404, .. }) => {
            Err(Unfit(format!("the container engine has no image `{image}`: pull, load or build it there")))?
        }
        found => found.context("the container engine does not answer")?.config.unwrap_or_default(),
    };
    let given = std::mem::take(&mut job.program.command);
    let arguments = if given.is_empty() { config.cmd.unwrap_or_default() } else { given };
    job.program.command = config.entrypoint.into_iter().flatten().chain(arguments).collect();
    ensure!(
        !job.program.command.is_empty(),
        Unfit(format!("`{image}` has no command: give the service one"))
    );

    let mut body = body(job, image, door).await?;
    body.healthcheck = config
        .healthcheck
        .map(|_| HealthConfig { test: Some(vec!["NONE".into()]), ..HealthConfig::default() });
    let options = CreateContainerOptions { name: Some(name.clone()), ..Default::default() };
    let created =
        engine.create_container(Some(options), body).await.context("cannot create its container")?;
    job.warnings = created.warnings.iter().map(|it| format!("the container engine warns: {it}")).collect();
    engine.start_container(&name, None).await.context("cannot start its container")?;
    Ok(async move {
        engine.wait_container(&name, None).next().await;
        "the engine must run on this host, and the image be for its processor".to_owned()
    }
    .boxed_local())
}

pub async fn remove(job: &Job) -> Result<()> {
    let (engine, name, deadline) = (engine()?, name(job), Instant::now() + PATIENCE / 2);
    loop {
        let options = RemoveContainerOptions { force: true, v: true, ..Default::default() };
        match engine.remove_container(&name, Some(options)).await {
            Ok(()) | Err(Refusal { status_code: 404, .. }) => return Ok(()),
            // The engine is removing it already.
            Err(Refusal { .. }) if Instant::now() < deadline => sleep(Duration::from_millis(20)).await,
            Err(cause) => return Err(cause.into()),
        }
    }
}

fn engine() -> Result<Docker> {
    let usual = || {
        let rootless = std::env::var("XDG_RUNTIME_DIR").map(|folder| format!("{folder}/podman/podman.sock"));
        let all = ["/var/run/docker.sock", "/run/podman/podman.sock"].map(String::from);
        all.into_iter().chain(rootless).find(|path| Path::new(path).exists())
    };
    let named = std::env::var("DOCKER_HOST").ok().filter(|host| !host.is_empty());
    let socket = named.or_else(usual).filter(|host| host.starts_with('/') || host.starts_with("unix://"));
    let remedy =
        "there is no container engine: start Docker or Podman's socket, or set DOCKER_HOST=unix://PATH";
    let socket = socket.ok_or_else(|| Unfit(remedy.to_owned()))?;
    Docker::connect_with_unix(&socket, PATIENCE.as_secs(), API_DEFAULT_VERSION).context(remedy)
}

async fn body(job: &Job, image: String, door: &Path) -> Result<ContainerCreateBody> {
    let service = &job.program.service;
    let mount = |source: &Path, target: String| Mount {
        typ: Some(MountType::BIND),
        source: Some(source.to_string_lossy().into_owned()),
        target: Some(target),
        read_only: Some(true),
        ..Mount::default()
    };
    let own = std::env::current_exe()?.to_string_lossy().trim_end_matches(" (deleted)").to_owned();
    let mut mounts =
        vec![mount(own.as_ref(), format!("{INSIDE}/bifrost")), mount(door, format!("{INSIDE}/door"))];
    mounts.extend(service.volumes.iter().map(|(from, to)| mount(from.as_ref(), to.clone())));
    let mut entrypoint = Vec::new();
    for library in libraries().await? {
        let file = library.file_name().unwrap_or_default().to_string_lossy();
        mounts.push(mount(library, format!("{INSIDE}/lib/{file}")));
        if file.starts_with("ld-") {
            entrypoint =
                vec![format!("{INSIDE}/lib/{file}"), "--library-path".into(), format!("{INSIDE}/lib")];
        }
    }
    entrypoint.push(format!("{INSIDE}/bifrost"));
    let memory = i64::try_from(service.limits.memory)?;
    let host = HostConfig {
        mounts: Some(mounts),
        tmpfs: Some([(RUN.to_owned(), "mode=1777,exec".to_owned())].into()),
        network_mode: Some("none".into()),
        auto_remove: Some(true),
        cap_drop: Some(vec!["ALL".into()]),
        cap_add: Some(CAPABILITIES.map(String::from).into()),
        security_opt: Some(vec!["no-new-privileges".into()]),
        memory: Some(memory),
        memory_swap: Some(memory),
        nano_cpus: Some((service.limits.cpus * 1e9) as i64),
        pids_limit: Some(service.limits.pids.into()),
        log_config: Some(HostConfigLogConfig { typ: Some("none".into()), config: None }),
        ..HostConfig::default()
    };
    let name = job.program.env.get("BIFROST_NAME").cloned().unwrap_or_default();
    Ok(ContainerCreateBody {
        image: Some(image),
        entrypoint: Some(entrypoint),
        cmd: Some(vec!["service".into(), "init".into(), format!("{INSIDE}/door")]),
        user: service.user.clone(),
        labels: Some([("bifrost.service".to_owned(), name)].into()),
        host_config: Some(host),
        ..ContainerCreateBody::default()
    })
}

/// What this program loads, as its loader lists it. A static one has none.
async fn libraries() -> Result<&'static Vec<PathBuf>> {
    static LIBRARIES: OnceCell<Vec<PathBuf>> = OnceCell::const_new();
    let list = async || {
        let mut command = tokio::process::Command::new("/proc/self/exe");
        let listing =
            command.arg("--version").env_clear().env("LD_TRACE_LOADED_OBJECTS", "1").output().await?;
        let listing = String::from_utf8_lossy(&listing.stdout);
        anyhow::Ok(
            listing.split_whitespace().filter(|word| word.starts_with('/')).map(PathBuf::from).collect(),
        )
    };
    LIBRARIES.get_or_try_init(list).await
}
