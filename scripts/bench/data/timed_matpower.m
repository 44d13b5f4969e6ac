% A program: octave-cli timed_matpower.m MATPOWER_FOLDER CASE.mat ANSWER.json
% It runs MATPOWER's OPF with MIPS and the default options.
given = argv();
for folder = {'lib', 'mips/lib', 'mp-opt-model/lib', 'mptest/lib'}
    addpath(fullfile(given{1}, folder{1}));
end
define_constants;
began = tic;
mpc = loadcase(given{2});
found.seconds.read = toc(began);
began = tic;
results = opf(mpc, mpoption('opf.ac.solver', 'MIPS', 'verbose', 0, 'out.all', 0));
found.seconds.solve = toc(began);
found.status = merge(results.success > 0, 'optimal', 'failed');
found.message = results.raw.output.message;
found.objective = results.f;
found.iterations = results.raw.output.iterations;
found.vm = results.bus(:, VM);
found.va = results.bus(:, VA);
found.pg = results.gen(:, PG);
found.qg = results.gen(:, QG);
file = fopen(given{3}, 'w');
fputs(file, jsonencode(found));
fclose(file);
