"""Running a pod's container as a process in a sandbox, as its manifest gives it.

The command, environment, working directory and mounts are honoured. The image is this Python,
and the user, the resources and /tmp are the test's.
"""

import base64
import os
import re
import shlex
import sys
import tempfile
from pathlib import Path

POD_IP = "127.0.0.3"


def start_pod(sandbox, spec, objects, folder, kubeconfig):
    """Start the pod's one container. ``objects`` go by their plural and their name."""
    (container,) = spec["containers"]
    own = Path(tempfile.mkdtemp(prefix=f"{container['name']}-", dir=folder))
    volumes = {volume["name"]: volume for volume in spec["volumes"]}
    script = ["mount -t tmpfs none /run", "mount -t tmpfs none /mnt"]
    for mount in container["volumeMounts"]:
        if mount["mountPath"] != "/tmp":
            source = _lay_out(volumes[mount["name"]], objects, own, folder)
            access = "ro" if mount.get("readOnly") else "rw"
            script.append(shlex.join(["mkdir", "-p", mount["mountPath"]]))
            script.append(shlex.join(["mount", "--bind", "-o", access, source, mount["mountPath"]]))
    script += [shlex.join(["cd", container.get("workingDir", "/")]), 'exec "$@"']

    variables = {}
    for source in container.get("envFrom", ()):
        variables |= objects["secrets", source["secretRef"]["name"]]["stringData"]
    for entry in container["env"]:
        variables[entry["name"]] = _expanded(entry.get("value", POD_IP), variables)
    machine = {
        "PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}",
        "TMPDIR": str(own),
        "NESTED_DASK_CACHE_DIR": str(own),
        "KUBECONFIG": str(kubeconfig) if spec["automountServiceAccountToken"] else os.devnull,
    }
    command = [_expanded(word, variables) for word in container["command"]]
    with open(folder / f"{container['name']}.log", "ab") as log:
        return sandbox.start(
            ["unshare", "--mount", "sh", "-ec", "\n".join(script), "sh", *command],
            env=machine | variables,
            stdout=log,
            stderr=log,
        )


def _expanded(text, variables):
    return re.sub(r"\$\$|\$\((\w+)\)", lambda m: variables.get(m[1], m[0]) if m[1] else "$", text)


def _lay_out(volume, objects, own, folder):
    if "persistentVolumeClaim" in volume:
        place = folder / volume["persistentVolumeClaim"]["claimName"]
        place.mkdir(exist_ok=True)
        return str(place)
    if "secret" in volume:
        texts = objects["secrets", volume["secret"]["secretName"]]["stringData"]
        files = {name: text.encode() for name, text in texts.items()}
    else:
        source = objects["configmaps", volume["configMap"]["name"]]
        data = {key: text.encode() for key, text in source["data"].items()}
        data |= {key: base64.b64decode(text) for key, text in source.get("binaryData", {}).items()}
        files = {item["path"]: data[item["key"]] for item in volume["configMap"]["items"]}
    for path, content in files.items():
        (place := own / volume["name"] / path).parent.mkdir(parents=True, exist_ok=True)
        place.write_bytes(content)
    return str(own / volume["name"])
