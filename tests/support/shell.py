import shutil
import subprocess

from tests.support.tools import require


def sh(*command, **options):
    require(shutil.which(command[0]), command[0])
    words = list(map(str, command))
    done = subprocess.run(
        words, stdin=subprocess.DEVNULL, capture_output=True, text=True, check=False, **options
    )
    assert done.returncode == 0, f"{words}\n{done.stdout[-3000:]}\n{done.stderr[-3000:]}"
    return done.stdout


def debootstrap(root, *options):
    sh("debootstrap", "--variant=minbase", *options, "bookworm", root)
