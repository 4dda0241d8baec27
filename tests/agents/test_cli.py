import csv
import json
import subprocess
import sys

import numpy as np
import pytest
from PIL import Image

from cv2x_agents.catalogue import LEARNERS, READY_MADE
from cv2x_agents.studies.paper.claims import Claim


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
        ("benchmark uniform --set message_bytes=300", "cv2x sweep POLICY --over message_bytes"),
        ("benchmark uniform --suite anonymus", "did you mean 'anonymous'"),
        ("benchmark turns --tasks manhattan-4", "turns is no policy of CV2X-Manhattan-v0"),
        ("sweep uniform --over message_byte=1,2", "did you mean 'message_bytes'"),
        ("sweep uniform --over message_bytes", "name=a,b,c"),
        ("sweep uniform --over message_bytes=1,0", "message_bytes must be between"),
        ("train federated-dqn --task sidelink-100", "only, not in CV2X-Sidelink-v0"),
        ("train federated-dqn --task platoon", "set continuous_power=false"),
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


@pytest.mark.parametrize(
    ("values", "bounds", "verdict"),
    [
        ([4, 5, 6], (), "holds"),  # the interval is 5 +- 2.48
        ([1, 2, 3], (), "within noise"),
        ([-4, -5, -6], (), "fails"),
        ([1, 2, 3], (1e-9, np.inf, 4), "within noise"),  # 2 +- 2.48 may still be 4
        ([1, 2, 3], (1e-9, np.inf, 5), "fails"),
        ([4, 5, 6], (1e-9, np.inf, 9), "holds"),
        ([4, 5, 6], (-8, 8), "holds"),
        ([4, 5, 6], (-7, 7), "within noise"),
        ([4, 5, 6], (-2, 2), "fails"),
    ],
)
def test_a_claims_verdict(values, bounds, verdict):
    assert Claim("", "", np.array(values), *bounds).verdict == verdict


@pytest.mark.integration
def test_reproduce_writes_eight_figures_and_reruns_only_what_changed(cv2x, tmp_path):
    folder = tmp_path / "runs" / "paper-quick"

    def stored():
        return {path.name: path.stat().st_mtime_ns for path in (folder / "runs").iterdir()}

    assert cv2x("reproduce", "--quick", "--epochs", 10)[0] == 0
    assert [len(list(folder.glob(f"*.{kind}"))) for kind in ("png", "pdf", "csv")] == [8, 8, 8]
    rows = csv.DictReader((folder / "sum_capacity_vs_threshold_db.csv").read_text().splitlines())
    # The same worlds and draws at every threshold.
    assert len({r["mean_sum_capacity"] for r in rows if r["method"] == "random-selection"}) == 1
    first = stored()
    assert cv2x("reproduce", "--quick", "--epochs", 10)[0] == 0 and stored() == first
    one = ("reproduce", "--quick", "--epochs", 11, "--figure", "new_pair_sum_capacity")
    assert cv2x(*one)[0] == 0 and len(stored()) == len(first) + 6  # three teams, two seeds


@pytest.mark.integration
def test_speed_reports_every_front(cv2x):
    code, out, _ = cv2x("speed", "--quick")
    assert code == 0 and "identical" in out
    assert all(
        front in out for front in ("BatchEnv, 2 threads", "make_vec", "parallel_env", "sps adds")
    )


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
