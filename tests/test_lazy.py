import threading
from concurrent.futures import ThreadPoolExecutor

from glmcred._lazy import cached_property


def test_two_threads_work_out_one_property_of_two_objects_at_once():
    both_inside = threading.Barrier(2, timeout=20)

    class Column:
        @cached_property
        def labels(self):
            return both_inside.wait()

    with ThreadPoolExecutor(2) as pool:
        assert sorted(pool.map(lambda column: column.labels, [Column(), Column()])) == [0, 1]
