import json
import subprocess
import sys

import pytest
from PIL import Image

from cv2x_agents.catalogue import LEARNERS, READY_MADE


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ("trian dqn", "trian"),
        ("train dqm", "did you mean 'dqn'"),
        ("train turns", "needs no training"),
        ("train dqn --epochs 0", "epochs must be between"),
        ("train dqn --epochs many", "many"),
        ("train dqn --set learning_rat=1", "did you mean 'learning_rate'"),
        ("train dqn --set num_pairs", "name=value"),
        ("train dqn --set memory_size=99999999", "lower memory_size"),
        ("train dqn --resume", "not a run folder"),
        ("train dqn --seed -1", "seed"),
        ("evaluate turn", "did you mean 'turns'"),
        ("evaluate dqn", "must learn first"),
        ("evaluate uniform --task k21", "unknown task"),
        ("evaluate uniform --scenario none.toml", "none.toml: No such file"),
        ("evaluate uniform --task k5 --scenario none.toml", "not both"),
        ("evaluate uniform --episodes 0", "episodes"),
        ("evaluate nowhere:make", "cannot load nowhere:make"),
        ("evaluate pretrained --task manhattan-4", "pretrained is no policy of"),
        ("render uniform --out a.bmp", "--out must end in"),
        ("trace none.xml", "none.xml: No such file"),
        ("benchmark uniform --tasks k6", "unknown task"),
        ("benchmark dqn --set dqm.epochs=1", "did you mean 'dqn'"),
        ("benchmark uniform --suite anonymus", "did you mean 'anonymous'"),
        ("benchmark turns --tasks manhattan-4", "turns is no policy of CV2X-Manhattan-v1"),
        ("sweep uniform --over message_byte=1,2", "did you mean 'message_bytes'"),
        ("sweep uniform --over message_bytes", "name=a,b,c"),
        ("sweep uniform --over message_bytes=1,0", "message_bytes must be between"),
        ("train federated-dqn --task sidelink-100", "only, not in CV2X-Sidelink-v0"),
        ("train dqn --set continuous_power=true", "needs discrete actions"),
        ("evaluate pretrained --set continuous_power=true", "picks discrete actions"),
        ("evaluate uniform --records a.txt", "must be a .csv"),
        ("evaluate uniform --part path_loss", "takes module:name"),
        ("plot none.csv", "none.csv: No such file"),
        ("reproduce --figure cluster", "did you mean 'clusters'"),
        ("report .", "holds no result files"),
        ("reproduce --seeds 1", "seeds"),
    ],
)
def test_bad_input_gets_one_line_and_leaves_nothing(cv2x, tmp_path, arguments, words):
    code, out, err = cv2x(*arguments.split())
    assert code != 0 and not out and err.count("\n") == 1 and words in err
    assert not list(tmp_path.iterdir())


def test_list_describes_every_policy(cv2x):
    out = cv2x("list")[1]
    assert all(
        f" {name} " in out and e.description in out for name, e in (LEARNERS | READY_MADE).items()
    )


def test_evaluate_prints_only_json_for_a_factory_in_the_current_folder(cv2x, tmp_path):
    (tmp_path / "mine.py").write_text(
        "print('loading')\ndef make():\n    return lambda observations, masks: masks.argmax(-1)\n"
    )
    (tmp_path / "s.toml").write_text("num_pairs = 2")
    result = json.loads(
        cv2x("evaluate", "mine:make", "--scenario", "s.toml", "--episodes", 9, "--json")[1]
    )
    assert result["metrics"]["score"] == {"mean": 0, "ci_low": 0, "ci_high": 0}
    assert result["metrics"]["mean_latency_ms"]["mean"] is None
    assert (result["task"], result["scenario"]["num_pairs"], result["episodes"]) == (None, 2, 9)


@pytest.mark.integration
def test_render_writes_stills_and_animations(cv2x, tmp_path):
    assert cv2x("render", "pretrained", "--out", "a.png")[0] == 0
    assert cv2x("render", "uniform", "--out", "b.gif", "--subframes", 3)[0] == 0
    with Image.open(tmp_path / "a.png") as still, Image.open(tmp_path / "b.gif") as animation:
        assert still.size == (1650, 960) and animation.n_frames == 3


@pytest.mark.integration
def test_the_demo_takes_a_new_folder_and_names_it(cv2x, tmp_path):
    (tmp_path / "runs" / "demo-1").mkdir(parents=True)
    code, out, _ = cv2x("demo", "--epochs", 30)
    assert code == 0 and "random-selection" in out and "runs/demo-2" in out
    written = {path.name for path in (tmp_path / "runs" / "demo-2").iterdir()}
    assert {"scene.png", "learning_curve.png", "curve.csv", "weights.safetensors"} <= written
    assert cv2x("evaluate", "runs/demo-2/federated", "--episodes", 1)[0] == 0
    code, _, errors = cv2x("demo", "--out", "runs/demo-2")
    assert code != 0 and "not empty" in errors


@pytest.mark.integration
def test_all_that_needs_no_torch_works_without_the_agents_extra(tmp_path):
    commands = [
        "--help",
        "list",
        "evaluate centralized --task k5 --episodes 3",
        "render --task light --steps 3",
        "plot uniform --task k5 --episodes 20",
        "sweep uniform --over num_pairs=2,3 --seeds 1 --episodes 5 --jobs 1",
        "benchmark uniform --tasks manhattan-4 --seeds 1 --episodes 2 --jobs 1",
    ]
    program = f"""
import sys
class Absent:
    def find_spec(self, name, *_):
        if name in ("torch", "sklearn", "networkx", "safetensors", "filelock", "shapely"):
            raise ModuleNotFoundError(name=name)
sys.meta_path.insert(0, Absent())
from cv2x_agents.cli import main
sys.exit(any(main(command.split()) for command in {commands}))
"""
    subprocess.run([sys.executable, "-c", program], cwd=tmp_path, check=True)


@pytest.mark.parametrize("missing", ["torch", "safetensors"])
def test_a_missing_extra_gets_one_line(missing, tmp_path):
    program = (
        f"import sys; sys.modules[{missing!r}] = None;"
        "from cv2x_agents.cli import main; sys.exit(main(['train', 'dqn']))"
    )
    done = subprocess.run(
        [sys.executable, "-c", program], cwd=tmp_path, capture_output=True, text=True
    )
    assert done.returncode == 1 and done.stderr.count("\n") == 1
    assert 'pip install "cv2x-env[agents]"' in done.stderr
