function mpc = saved
mpc.version = '2';
mpc.baseMVA = 100;

%	BUS_I	BUS_TYPE	PD	QD	GS	BS	BUS_AREA	VM	VA	BASE_KV	ZONE	VMAX	VMIN
mpc.bus = [
	1	3	0	0	0	0	4	1.02	0	220	5	1.1	0.9;
	2	2	0	0	0	0	4	1.01	-1	220	5	1.1	0.9;
	3	1	75.94	25.485	14.060606060606059	10.484848484848484	4	0.99	-3	220	5	1.1	0.9;
	7	1	40	12	0	10	4	0.98	-6	110	5	1.1	0.9;
];

%	GEN_BUS	PG	QG	QMAX	QMIN	VG	MBASE	GEN_STATUS	PMAX	PMIN	PC1	PC2	QC1MIN	QC1MAX	QC2MIN	QC2MAX	RAMP_AGC	RAMP_10	RAMP_30	RAMP_Q	APF
mpc.gen = [
	1	80	5	90	-90	1.02	120	1	200	10	0	0	0	0	0	0	0	0	0	0	0;
	2	50	6	60	-50	1.01	100	1	120	0	0	0	0	0	0	0	0	0	0	0	0;
	2	9	0	10	-10	1.01	100	0	20	0	0	0	0	0	0	0	0	0	0	0	0;
];

%	F_BUS	T_BUS	BR_R	BR_X	BR_B	RATE_A	RATE_B	RATE_C	TAP	SHIFT	BR_STATUS	ANGMIN	ANGMAX
mpc.branch = [
	1	2	0.01	0.08	0.02	150	160	170	0	0	1	-360	360;
	1	3	0.02	0.1	0.04	150	0	0	0	0	1	-360	360;
	2	3	0.015	0.09	0	0	0	0	0	0	1	-360	360;
	2	3	0.015	0.09	0	0	0	0	0	0	0	-360	360;
	3	7	0.002	0.12	0	80	0	0	0.975	2	1	-360	360;
];

%	MODEL	STARTUP	SHUTDOWN	NCOST
mpc.gencost = [
	1	0	0	3	10	100	100	1000	200	3000;
	2	0	0	3	0.02	14	100	0	0	0;
	2	0	0	1	0	0	0	0	0	0;
];
mpc.bus_name = {
	'O''HARE, A/1';
	'PLANT';
	'TOWN';
	'WORKS';
};
mpc.gen_circuit = {
	'G1';
	'G2';
	'G3';
};
mpc.branch_name = {
	'';
	'';
	'';
	'';
	'MAIN';
};
mpc.branch_circuit = {
	'1';
	'A';
	'1';
	'2';
	'T1';
};
mpc.load_table = [
	3	60	20	0	0	0	0;
	3	30	10	12	3	8	3;
	7	40	12	0	0	0	0;
];
mpc.load_circuit = {
	'1';
	'2';
	'1';
};
