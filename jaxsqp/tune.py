class _K:
    ridge=0.8; pg=1e-2; inner_tol=0.45; stage_tol=1e-4; bold=5; ridge0=.1; ridge_down=1e-2; passes=80
    push=True; nsoc=1; lanes=0; short_axis=20; patience=0.25
    def count(s,k,n): pass
    def log(s,k,v): pass
K=_K()
