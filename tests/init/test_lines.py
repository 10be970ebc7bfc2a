"""Scripts, units and container lines, as far as they are read without vLLM."""

import contextlib
import json
import subprocess
import sys

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from fbserve.errors import UserError
from fbserve.init.conversion import convert
from fbserve.init.line import split_line
from tests.support import ROOT

IMAGE = "vllm/vllm-openai:v0.35.0"
# What bash itself gives a program called vllm is the right value for each.
SCRIPTS = [
    'M=a/b; N="$M-x"\nvllm serve $M --name "${N}" --port ${P2:-80}\necho --done',
    'ARGS=(\n  --a "b c"  # why\n  --d\n)\nARGS+=(--e)\nNONE=()\nvllm serve m "${ARGS[@]}" "${NONE[@]}" "$@"',
    'EXTRA="--a  1"\nEXTRA+=" --b"\nEMPTY=\nvllm serve m $EXTRA $EMPTY --c "$EMPTY" --d ${EMPTY:-x}',
    "export A=1 B\nB=2\nC=3\nD=4\nexport D\nE=5 vllm serve m",
    "set -eu\nA=1\nB=2\nexport C=$A$B\nD=4\nvllm serve m --d $D",
    "J='{\"a\": 1}'\nvllm serve m --j \"$J\" --k '$HOME' --l {\\\"a\\\":2} --m \"a\\\"b\\n\" --n a\\ b --o 'it'\\''s'",
    "# vllm serve old \\\nvllm serve m \\\n  --a 1 \\\n  --b 2 > /dev/null --c 3",
    'M=${1:-org/m}\nexport A=x\ncd /tmp || exit 1\nvllm serve "$M"',
    "echo 'vllm serve no' > /dev/null\ncat > /dev/null <<EOF\nvllm serve no\nEOF\nA=1 && true && vllm serve m --a $A",
    'export A=1\nM=m\nbash -c "B=2 vllm serve $M --a \\$A"',
    'vllm serve m --template "{{ a }}\n{{ b }}" --n é',
]


@pytest.mark.parametrize("script", SCRIPTS)
def test_a_script_is_read_as_bash_would_run_it(write, script):
    program = write(f"#!{sys.executable}\nimport json, os, sys\n", "bin/vllm")
    seen = program.with_name("seen")
    program.write_text(program.read_text() + f"json.dump([sys.argv[2:], dict(os.environ)], open({str(seen)!r}, 'w'))")
    program.chmod(0o755)
    subprocess.run(["bash", "-c", script], env={"PATH": f"{program.parent}:/usr/bin:/bin"}, check=True)
    words, environment = json.loads(seen.read_text())
    line = split_line([script])
    assert [word.replace("${P2:-80}", "80") for word in line.words] == words
    assert line.variables == {name: value for name, value in environment.items() if name in "ABCDE"}


def test_nothing_of_a_script_is_run_and_what_it_would_compute_is_left_to_export(tmp_path):
    made = tmp_path / "made"
    script = f"""touch {made}
        export HF_HOME=$(touch {made})/hf
        vllm serve m --seed 1 $MORE"""
    line = split_line([script])
    assert (line.words, line.variables, made.exists()) == (["m", "--seed", "1"], {"HF_HOME": "${HF_HOME}"}, False)
    for said in ("other commands, and all they set: touch", "Export HF_HOME", "Dropped ${MORE}"):
        assert said in " ".join(line.notes)


@pytest.mark.parametrize(
    ("script", "named"),
    [
        ("array-append.sh", "$OPTS"),
        ("model-var.sh", "$WEIGHTS"),
        ("switch-then-array.sh", "$SPLIT"),
        ("logged-command.sh", "2 places"),
        ("helm-values.yaml", "A compose file"),
        ('if [ -n "$BIG" ]; then TP=8; else TP=1; fi\nvllm serve m -tp $TP', "$TP"),
        ("LEN=1\n[ -d /x ] && LEN=9\nvllm serve m --max-model-len=$LEN", "$LEN"),
        ('A="--host 127.0.0.1"\ncase $X in a) unset A;; esac\nvllm serve m $A', "$A"),
        ('A=\nfor x in 1; do A+=" --api-key $x"; done\nvllm serve m $A', "$A"),
        ('A=()\nmapfile -t A < flags\nvllm serve m "${A[@]}"', "$A"),
        ('A=\nstart() { vllm serve m $A; }\nA="--host 127.0.0.1"\nstart', "function"),
        ("vllm serve m ${KEY:+--api-key $KEY}", "$KEY"),
        ("vllm serve m --api-key s3cret`cat key`", "$(…)"),
        ('docker run -p "$(cat place)":8000 vllm/vllm-openai m', "$(…)"),
        ("bash -c 'vllm serve m $(cat flags)'", "$(…)"),
        ("[Service]\nExecStart=vllm serve m --host %i", "% specifier"),
    ],
    ids=lambda value: value[:20],
)
def test_a_command_with_a_word_that_only_running_would_tell_is_refused(script, named):
    text = script if " " in script else (ROOT / "tests/inputs/init-unsure" / script).read_text()
    with pytest.raises(UserError, match="fbserve init --running") as refusal:
        split_line([text])
    assert named in str(refusal.value) and "s3cret" not in str(refusal.value)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "cp1252"])
def test_a_script_keeps_its_letters_in_each_encoding(encoding):
    saved = "vllm serve /srv/modèles/m\r\n".encode(encoding)
    assert split_line([saved.decode("ascii", "surrogateescape")]).words == ["/srv/modèles/m"]


def test_a_unit_is_read_as_systemd_would_run_it():
    line = split_line(
        [
            """[Unit]
            Description=vllm serve for chat
            [Service]
            Environment=GONE=1
            Environment=
            Environment="A=b c" 'OPTIONS=--x 1' HOME2=%h/x
            EnvironmentFile=-/etc/vllm
            WorkingDirectory=/srv
            ExecStartPre=/bin/true
            ExecStart=-/opt/bin/vllm serve ./m $OPTIONS \\
            # --old 2 \\
              --a ${A} --b 50%% --c ${FROM_THE_FILE}"""
        ]
    )
    assert line.words == ["./m", "--x", "1", "--a", "b c", "--b", "50%", "--c", "${FROM_THE_FILE}"]
    assert line.variables == {"A": "b c", "OPTIONS": "--x 1", "HOME2": "${HOME2}"}
    config, notes = convert({"model": "./m"}, line)
    assert (config["model"], config["api_key"]) == ("/srv/m", "${FBSERVE_API_KEY}")
    assert "Dropped the unit's EnvironmentFile, ExecStartPre." in " ".join(notes)


@pytest.mark.parametrize(
    ("options", "env"),
    [
        ("--gpus all", {}),
        ("--gpus 2", {"CUDA_VISIBLE_DEVICES": "0,1"}),
        ("--gpus=device=3", {"CUDA_VISIBLE_DEVICES": "3"}),
        ("""--gpus '"device=GPU-1a,GPU-2b",capabilities=compute'""", {"CUDA_VISIBLE_DEVICES": "GPU-1a,GPU-2b"}),
        ("""--gpus '"device=4,6"' -e CUDA_VISIBLE_DEVICES=1""", {"CUDA_VISIBLE_DEVICES": "6"}),
        ("--gpus all -e CUDA_VISIBLE_DEVICES=1", {"CUDA_VISIBLE_DEVICES": "1"}),
        ("--runtime nvidia -e NVIDIA_VISIBLE_DEVICES=2,3", {"CUDA_VISIBLE_DEVICES": "2,3"}),
        ("--device nvidia.com/gpu=1 --device nvidia.com/gpu=5", {"CUDA_VISIBLE_DEVICES": "1,5"}),
        ("-v ~/.cache/huggingface:/root/.cache/huggingface", {}),
        ("-dit -v /data/hf/:/root/.cache/huggingface:ro", {"HF_HOME": "/data/hf"}),
        (
            "--mount type=bind,src=/data,dst=/root/.cache",
            {"HF_HOME": "/data/huggingface", "VLLM_CACHE_ROOT": "/data/vllm"},
        ),
        ("-v /data:/d -v /fast:/d/hf -eHF_HOME=/d/hf/x --env OTHER=/dx", {"HF_HOME": "/fast/x", "OTHER": "/dx"}),
        ("-e PASSED -e HF_TOKEN=s3cret --label A=b", {"PASSED": "1", "HF_TOKEN": "${HF_TOKEN}"}),
    ],
)
def test_a_containers_gpus_caches_and_variables_are_carried_over(options, env):
    line = split_line(
        [f"export PASSED=1 KEPT_OUT=2\ndocker pull {IMAGE}\nsudo docker run --rm {options} {IMAGE} m -tp 2"]
    )
    assert (line.words, convert({"model": "m"}, line).config.get("env", {})) == (["m", "-tp", "2"], env)


def test_a_containers_paths_are_mapped_or_named():
    line = split_line([f"docker run -v /srv:/m -v weights:/w --ipc=host {IMAGE}"])
    options = {"model": "/m/chat", "lora_modules": ["a=/m/a"], "speculative_config": {"model": "/w/draft"}}
    config, notes = convert(options | {"root_path": "/m"}, line)
    assert (config["model"], config["vllm"]["lora_modules"]) == ("/srv/chat", ["a=/srv/a"])
    assert (config["vllm"]["served_model_name"], config["vllm"]["root_path"]) == (["/m/chat"], "/m")
    for said in ("volume weights", "'speculative_config' is inside the container", "its --ipc", "vllm-openai:v0.35.0"):
        assert said in " ".join(notes)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("vllm serve a &\nvllm serve b", "in 2 places"),
        ("pip install vllm\npkill -f 'vllm serve'", "no 'vllm serve' line"),
        ("services:\n  chat:\n    command: vllm serve m\n    ports: [127.0.0.1:1:8000]", "A compose file"),
        ("[Service]\nUser=me", "0 ExecStart lines"),
        ("docker run --name vllm", "names no image"),
        ("A=xx\n" + "A=$A$A\n" * 40 + "vllm serve m", "grows to over 100,000"),
        ("{ " * 2000 + "vllm serve m" + "; }" * 2000, "nested too deeply"),
    ],
    ids=lambda value: value[:20],
)
def test_what_can_not_be_read_is_refused(text, message):
    with pytest.raises(UserError, match=message):
        split_line([text])


SAMPLES = SCRIPTS + [path.read_text() for path in sorted((ROOT / "tests/inputs/init").iterdir())]


@settings(max_examples=400)
@given(st.sampled_from(SAMPLES), st.integers(0, 200), st.sampled_from([*"\"'`$\\{}()=%\n:,-#", "$(x)", "${", "é", ""]))
def test_a_damaged_line_gives_a_config_or_a_clear_error(text, position, damage):
    with contextlib.suppress(UserError):
        line = split_line([text[:position] + damage + text[position + 1 :]])
        assert "\0" not in "".join(line.words) and "\\0" not in convert({"model": "/models/m"}, line).text()
