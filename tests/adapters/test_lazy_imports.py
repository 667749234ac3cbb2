import subprocess
import sys


def test_importing_jaxsqp_imports_no_adapted_library():
    code = "import sys, jaxsqp; print(*{'scipy', 'optax', 'matplotlib'} & set(sys.modules))"
    assert not subprocess.check_output([sys.executable, "-c", code], text=True).strip()
